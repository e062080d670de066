"""The solve of a whole flight mends what the live track could not know, or else stands aside."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix
from vslam_observer_ros.offline.solve import solution
from vslam_observer_ros.offline.solve.calibration import Quantity, stated
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.solve.solution import Unsolved, solve
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import GPS
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation, seconds
from vslam_observer_ros.trajectories import metrics

HOBBY = Scenario(
    duration=30.0, rate=10.0, faults=faults("hobby"), clock_error=0.02, mount_error=1.0
)


def logged(simulation, measurements):
    log = FlightLog(Parameters())
    for _ in log.record(Pipeline(log.parameters), measurements):
        pass
    return log, simulation.truth().about(log.origin) if log.origin is not None else None


@cache
def late_gps(seed):
    """A flight whose first fix comes after 12 s."""
    simulation = Simulation(replace(HOBBY, seed=seed))
    log, truth = logged(simulation, without(simulation.measurements(False), GPS, 0, 12))
    return simulation, log, truth, solve(log)


def errors(solved, truth):
    """Returns the errors of the poses that the truth covers, and their stated deviations."""
    ours, true = metrics.associate(solved.trajectory, truth)
    sigmas = solved.sigmas[solved.trajectory.stamps.searchsorted(ours.stamps)]
    return norm(ours.positions - true.positions), sigmas


def test_the_poses_before_the_first_fix_get_their_place_and_an_honest_sigma():
    results = [errors(solved, truth) for _, _, truth, solved in map(late_gps, range(3))]
    assert np.median([off.max() for off, _ in results]) < 4.0
    assert np.median([sigmas.max() for _, sigmas in results]) < 4.0
    assert np.mean([np.mean(off < 3.0 * sigmas) for off, sigmas in results]) > 0.95


def test_the_flight_shows_the_lens_the_clock_and_the_readout():
    misses = []
    for simulation, _, _, solved in map(late_gps, range(3)):
        found = solved.calibration
        assert found.lens.shown[0] and found.clock.shown[0] and found.readout.shown[0]
        focal = found.lens.value[0] / simulation.camera.fx - 1.0
        misses.append([focal, found.clock.value[0] + 0.022, found.readout.value[0] - 0.028])
    assert (np.median(np.abs(misses), axis=0) < [0.003, 0.003, 0.004]).all()


def test_a_tight_prior_holds_its_value():
    log = late_gps(0)[1]
    prior = replace(stated(log), readout=Quantity(np.array([0.025]), np.array([1e-6])))
    found = solve(log, prior).calibration.readout
    assert found.value[0] == pytest.approx(0.025, abs=1e-5) and not found.shown[0]


def test_a_refused_receiver_does_not_pull_the_solution():
    def spoilt(item):
        if isinstance(item, Fix) and seconds(item) > 22.0:
            return replace(
                item, geodetic=geodesy.to_geodetic(np.array([60.0, 0, 0]), item.geodetic)
            )
        return item

    simulation = Simulation(HOBBY)
    log, truth = logged(simulation, map(spoilt, simulation.measurements(False)))
    assert log.frames["gps"][-1] == Gps.REFUSED
    off, sigmas = errors(solve(log), truth)
    assert off.max() < 6.0 and (off < 3.0 * sigmas).all()


def test_a_flight_that_starts_on_the_ground_is_solved():
    simulation = Simulation(Scenario("sortie", duration=30.0, rate=10.0))
    log, truth = logged(simulation, simulation.measurements(False))
    off, sigmas = errors(solve(log), truth)
    assert off.max() < 5.0 and (off < 3.0 * sigmas).all()


def test_a_scene_that_moves_is_left_to_the_imu():
    scenario = Scenario(duration=80.0, rate=8.0, size=(320, 240), faults=faults("water"))
    simulation = Simulation(scenario)
    log, truth = logged(simulation, without(simulation.measurements(), GPS, 40, 99))
    off, sigmas = errors(solve(log), truth)
    assert np.mean(off < 3.0 * sigmas) > 0.95 and off.max() < 50.0


def test_a_flight_with_no_scale_is_not_solved():
    simulation = Simulation(replace(HOBBY, duration=8.0, gimbal=True))
    log, _ = logged(simulation, without(simulation.measurements(False), GPS, 0, 99))
    with pytest.raises(Unsolved, match="scale"):
        solve(log)


def test_run_bridges_a_turn_that_no_feature_survives(cli, data, tmp_path):
    folder, out = data / "fields", tmp_path / "out"
    status, printed = cli(
        "run", folder / "flight.mp4", "--params", folder / "rig.yaml", "--video-start", 0,
        "--telemetry", folder / "flight.csv", "--gps-outage", "60:999", "--out", out,
    )  # fmt: skip
    summary = json.loads((out / "summary.json").read_text())
    smoothed, live = (read_tum(out / name) for name in ("smoothed.tum", "trajectory.tum"))
    assert status == 0 and "smoothed track against GPS" in printed
    assert (smoothed.stamps == live.stamps).all()
    against = summary["smoothed"]["errors"]["gps"]
    assert against["worst_unfitted_m"] < 15.0 and against["inside_3_sigma_percent"] > 95.0
    line = json.loads((out / "track.geojson").read_text())["features"][-1]["geometry"]
    longitude, latitude = line["coordinates"][-1][:2]
    origin = np.array([*summary["origin"].values()])
    end = geodesy.to_enu(np.array([latitude, longitude, origin[2]]), origin)
    assert np.hypot(*(end - smoothed.positions[-1])[:2]) < 0.1
    assert cli("locate", out, smoothed.stamps[-5] / 1e9, 480, 400)[0] == 0


def test_a_failed_solve_leaves_the_live_results_and_says_so(cli, tmp_path, monkeypatch):
    bag, out, plain = (tmp_path / name for name in ("bag", "out", "plain"))
    cli("simulate", "--out", bag, "--duration", 7, "--rate", 10, "--size", "320x240")
    cli("run", bag, "--out", out)
    assert (out / "smoothed.tum").exists()
    monkeypatch.setattr(solution, "_WORST_NOISE", 0.0)
    status, printed = cli("run", bag, "--out", out, "--force")
    assert status == 0 and "was not solved, because the features miss" in printed
    assert "solved" not in cli("run", bag, "--out", plain, "--no-smooth")[1]
    assert not (out / "smoothed.tum").exists() and not (plain / "smoothed.tum").exists()
    for name in ("map.ply", "trajectory.tum", "health.csv"):
        assert (out / name).read_bytes() == (plain / name).read_bytes()

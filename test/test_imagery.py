"""Matching against imagery: the formats, the flights, and ground that must give no match."""

import json
import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
import rasterio
from flights import assert_honest, save_bag

from vslam_observer_ros.cli.main import main
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.mapping.imagery.edges import Edges
from vslam_observer_ros.mapping.imagery.mosaic import Mosaic, laid
from vslam_observer_ros.measurements import Fix, GpsVelocity, Patch
from vslam_observer_ros.navigation.ground import take_match
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import Fault, Trial, draw, fly_trial
from vslam_observer_ros.simulation.known_ground import CRUISE, OFFSET, across, fly_over, wrong_start
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import ORIGIN, Simulation

FLIGHT = replace(CRUISE, seed=3, duration=80.0)
GPS = Fix, GpsVelocity


@pytest.fixture(scope="module")
def flight():
    simulation = Simulation(FLIGHT)
    return simulation, list(simulation.measurements(images=False))


@pytest.fixture(scope="module")
def tif(flight, tmp_path_factory):
    write_orthophoto(flight[0], path := tmp_path_factory.mktemp("imagery") / "a.tif", OFFSET)
    return path


def held(outcome):
    return np.array([estimate.health.on_map for estimate in outcome.estimates])


def test_it_holds_the_pose_once_gps_has_gone(flight, tif):
    outcome = fly_over(tif, flight[0], without(flight[1], GPS, 30))
    assert_honest(outcome)
    assert across(outcome).max() < 6.0 and held(outcome)[outcome.seconds > 30].mean() > 0.9


def test_it_is_found_from_a_wrong_start_with_no_gps(flight, tif):
    items = without(without(flight[1], GPS), object, 45)
    outcome = fly_over(tif, flight[0], items, start=wrong_start(flight[0]))
    assert not outcome.usable[0] and outcome.usable[outcome.seconds > 35].all()
    assert (across(outcome) < 3 * outcome.sigmas)[outcome.usable].all()
    assert across(outcome, OFFSET)[-1] < 8.0


def test_a_drag_too_slow_for_the_odometry_is_refused(flight, tif):
    outcome = fly_over(tif, flight[0], dragged(flight[1], (0.35, 0.0), 25))
    assert outcome.estimates[-1].health.gps is Gps.REFUSED
    assert across(outcome).max() < 16.0 and across(outcome)[-1] < 8.0


def test_a_drag_that_a_new_filter_takes_up_does_not_mislead(tmp_path):
    """It spoils the scale, and with that the matches, before it is large enough to be refused."""
    faults = Fault("egomotion restart", 8.6, 9.2), Fault("GPS dragged", 10.8, 23.8)
    trial = draw(4055)
    trial = replace(trial, scenario=replace(trial.scenario, duration=26.0), faults=faults)
    outcome, score = fly_trial(trial, tmp_path / "imagery.tif")
    assert np.nanmax(outcome.errors) > 8.0 and score.misled_for < 2.0


def started(sigma):
    navigator = Navigator()
    navigator.start_at(tuple(ORIGIN), sigma)
    return navigator


def test_the_first_match_does_not_move_an_aircraft_that_has_not_drifted():
    """Or it would come home to where the imagery has its start."""
    navigator = started(5.0)
    for _ in range(20):
        assert take_match(navigator, 6.0 - 7.0j, 1.0, 0.0, 0.02)
        navigator.track.P[:2, :2] += 0.1 * np.eye(2)
    assert np.hypot(*navigator.frame.position[:2]) < 1.0


def test_a_wrong_first_match_is_not_held_against_those_that_agree_with_gps():
    navigator = started(2.0)
    navigator.standing = Gps.USED
    for place in [12.0 - 44.0j, *[3.0 - 4.0j] * 8]:
        take_match(navigator, place, 2.0, 0.0, 0.02)
    assert navigator.track.imagery_offset == pytest.approx(3.0 - 4.0j, abs=1.0)
    assert navigator.standing is Gps.USED and not navigator.is_tied


def test_old_views_are_moved_to_where_the_newest_has_their_ground():
    grey = cv2.blur(np.random.default_rng(0).uniform(1, 255, (200, 200)), (5, 5))
    mosaic = Mosaic()
    mosaic.add(Edges.of(grey[:144, :144], 0j, 1.0), 100.0, 0.0)
    mosaic.add(Edges.of(grey[10:154, 20:164], 26 + 6j, 1.0), 100.0, 0.0)  # truly at 20 + 10j
    assert mosaic.span == pytest.approx(np.hypot(20, 10), abs=0.3)


def test_imagery_far_from_gps_is_a_tie(flight, tmp_path):
    write_orthophoto(flight[0], tmp_path / "off.tif", (30.0, 40.0))
    outcome = fly_over(tmp_path / "off.tif", flight[0], without(flight[1], object, 30))
    last = outcome.estimates[-1].health
    assert (
        Concern.GPS_OFF_IMAGERY in last.concerns and last.protection > 50 and last.gps is Gps.USED
    )
    assert across(outcome).max() < 5.0


@pytest.mark.parametrize("ground", ["elsewhere", "blank"])
def test_the_wrong_imagery_gives_no_match(flight, tmp_path, ground):
    path = tmp_path / "wrong.tif"
    write_orthophoto(flight[0], path, OFFSET, Simulation(replace(FLIGHT, seed=4)).ground)
    if ground == "blank":
        with rasterio.open(path, "r+") as file:
            file.write(np.full((1, *file.shape), 128, np.uint8))
    items = without(flight[1], object, 40)
    outcome = fly_over(path, flight[0], without(items, GPS, 20))
    assert_honest(outcome)
    assert not held(outcome).any()
    lost = fly_over(path, flight[0], without(items, GPS), start=wrong_start(flight[0]))
    assert not lost.usable.any()


def test_ground_that_repeats_far_off_gives_no_wrong_match(tmp_path):
    # It loses GPS before it has a heading, and so searches wider than the ground's period.
    outcome, score = fly_trial(draw(7), tmp_path / "a.tif")
    assert score.misled_for == 0.0 and outcome.usable.mean() > 0.9


def test_a_frozen_picture_is_not_looked_for(tmp_path):
    faults = Fault("GPS absent", 20.0, 60.0), Fault("frames frozen", 25.0, 45.0)
    outcome, score = fly_trial(Trial(FLIGHT, "inertial", False, faults), tmp_path / "a.tif")
    on_imagery, t = held(outcome), outcome.seconds
    assert not on_imagery[(t > 31.0) & (t < 45.0)].any() and on_imagery[t > 60.0].mean() > 0.9
    assert score.misled_for == 0.0


def test_a_view_under_a_wildly_wrong_pose_shows_nothing():
    """Ground at the view's horizon asks for a blur of a million pixels."""
    grey = np.random.default_rng(0).integers(1, 256, (128, 128), np.uint8)
    down = np.array([[0.01, 0, -0.64], [0, -0.01, 0.64], [0, 0, -1.0]])

    def view(tilt):
        T = se3.pose(so3.exp(np.array([0.0, tilt, 0.0])), np.array([0.0, 0.0, 60.0]))
        patch, no_error = Patch(0, grey, down), np.zeros(lens.COEFFICIENTS)
        picture = laid(patch, T, no_error, np.zeros((0, 3)), 60.0, 2.0)
        return Edges.of(picture.grey, picture.centre, 2.0)

    level = view(0.0)
    strength = np.abs(level.image).max()
    assert all(np.abs(view(tilt).image).max() < 0.1 * strength for tilt in (-2.0, 2.0, 3.0))
    assert np.abs(level.drawn(1e-7, level.centre, 65, 2.0)).max() < 0.1 * strength


def test_a_match_that_fails_the_gate_is_covered_by_the_radius_until_others_refute_it():
    navigator = started(1.0)
    assert not take_match(navigator, 60.0, 1.0, 0.0, 0.01)
    assert navigator.uncertainty()[1] > 60.0
    assert all(take_match(navigator, 0j, 1.0, 0.0, 0.01) for _ in range(4))
    assert navigator.uncertainty()[1] < 40.0


def test_matches_that_insist_overrule_our_own_position():
    navigator = started(1.0)
    used = [take_match(navigator, 60.0, 1.0, 0.0, 0.01) for _ in range(6)]
    assert not used[1] and used[-1] and navigator.frame.position[0] == pytest.approx(60.0, abs=5.0)


def test_a_run_reports_what_the_imagery_did(tmp_path, capsys):
    simulation = Simulation(replace(FLIGHT, duration=20.0, rate=10.0, size=(320, 240)))
    write_orthophoto(simulation, tmp_path / "a.tif", OFFSET)
    bag = save_bag(tmp_path / "bag", simulation.measurements())
    assert not main(["run", str(bag), "--imagery", f"{tmp_path}/a.tif", "--out", f"{tmp_path}/o"])
    assert "0.60 m a pixel" in capsys.readouterr().out
    used = json.loads((tmp_path / "o" / "summary.json").read_text())["imagery"]
    assert used["matches"] > 5 and math.dist(used["off_gps_m"], OFFSET) < 4.0
    assert "match with the imagery" in (tmp_path / "o" / "report.html").read_text()
    assert "imagery" not in (tmp_path / "o" / "learnt.yaml").read_text()

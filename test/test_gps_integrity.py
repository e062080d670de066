"""GPS is a sensor that can be wrong, and so can the estimate."""

from dataclasses import replace

import numpy as np
import pytest
from flights import assert_honest, synthetic

from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import Bearings, Fix, GpsVelocity, Imu, Pressure
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import campaign, honest_gps
from vslam_observer_ros.simulation.bad_gps import dragged, frozen, jumped
from vslam_observer_ros.simulation.bad_sensors import black_picture, edited, without
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.random_rigs import random_scenario
from vslam_observer_ros.simulation.scenario import Faults
from vslam_observer_ros.simulation.sensors import Simulation, seconds

GPS = (Fix, GpsVelocity)
FLIGHT = {"duration": 40.0, "rate": 5.0}


def flown(spoil, values=None, names="", pipeline=None, **changes):
    simulation, items = synthetic(names, **FLIGHT | changes)
    parameters = updated(Parameters(), values or {})
    outcome = fly(simulation, spoil(items), parameters, pipeline=pipeline)
    return outcome, np.linalg.norm(outcome.estimate.positions - outcome.truth.positions, axis=1)


def standings(outcome, start, end=np.inf):
    inside = (outcome.seconds > start) & (outcome.seconds < end)
    return {e.health.gps for e, taken in zip(outcome.estimates, inside, strict=True) if taken}


def with_operator(items, pipeline, time):
    for item in items:
        if isinstance(item, Imu) and seconds(item) == time:
            pipeline.observer.navigator.accept_gps()
        yield item


# Each lie, and the metres that it may cost beyond an outage of the same time.
LIES = {
    "frozen": (lambda m: frozen(m, 15, 40), 3.0),
    "a jump of 50 m": (lambda m: jumped(m, (30, 40, 0), 15, 40), 3.0),
    "a jump of 300 m": (lambda m: jumped(m, (300, 0, 0), 15, 40), 3.0),
    "a jump upward": (lambda m: jumped(m, (0, 0, 50), 15, 40), 3.0),
    "dragged at 1 m/s": (lambda m: dragged(m, (0.6, -0.8), 15, 40), 15.0),
    "dragged at 4 m/s": (lambda m: dragged(m, (0.0, 4.0), 15, 40), 15.0),
    "dragged, with no velocity": (lambda m: dragged(without(m, GpsVelocity), (2, 0), 15, 40), 40.0),
}


@pytest.mark.parametrize(
    ("lie", "kind"),
    [
        *((lie, "fixed-wing") for lie in LIES),
        ("a jump of 300 m", "hover"),
        ("dragged at 1 m/s", "hover"),
    ],
)
def test_a_lying_receiver_is_refused_undone_and_taken_back(lie, kind):
    spoil, cost = LIES[lie]
    outcome, errors = flown(spoil, kind=kind, duration=46.0)
    unaided = flown(lambda m: without(m, GPS, 15, 40), kind=kind, duration=46.0)[1]
    assert errors[outcome.seconds > 3].max() < unaided.max() + cost
    assert errors[outcome.seconds > 36].max() < unaided.max() + 3.0
    assert standings(outcome, 3, 15) == standings(outcome, 42) == {Gps.USED}
    assert standings(outcome, 36, 40) == {Gps.REFUSED}
    reason = outcome.estimates[outcome.seconds.searchsorted(38)].health.reason
    assert ("frozen" if lie == "frozen" else "disagrees") in reason
    assert outcome.pipeline.egomotion.starts == 1
    assert_honest(outcome)


def test_the_radius_is_small_while_gps_is_checked_and_grows_while_it_is_not():
    def radius_at_30_s(spoil):
        outcome, _ = flown(spoil, duration=31.0)
        assert standings(outcome, 3) == {Gps.USED}
        return outcome.protections[outcome.seconds.searchsorted(30)]

    assert radius_at_30_s(list) < 15.0
    assert radius_at_30_s(lambda m: without(black_picture(m, 15, 99), Imu, 15)) > 30.0


@pytest.mark.parametrize("kind", honest_gps.KINDS)
@pytest.mark.parametrize("mode", ["inertial", "visual"])
def test_a_poor_receiver_that_is_honest_is_followed(kind, mode):
    scenario = replace(campaign.draw(2).scenario, duration=45.0, rate=5.0, gimbal=mode == "visual")
    scenario = replace(scenario, faults=Faults())
    score = campaign.fly_trial(campaign.Trial(scenario, mode, False, (), (kind,)))[1]
    assert score.harmed_for <= campaign.BRIEF and score.wrongly_refused_for == 0.0


@pytest.mark.parametrize("seed", range(4))
def test_the_pose_is_at_the_fixes_as_soon_as_the_heading_is_found(seed):
    outcome, _ = flown(lambda m: m, names="imu,stamps,calibration", seed=seed, duration=8.0)
    receiver = outcome.simulation.gps_errors(40, 5.0)[(5 * outcome.seconds).astype(int)]
    misses = outcome.estimate.positions - outcome.truth.positions - receiver
    assert np.hypot(*misses[outcome.seconds > 1.5, :2].T).max() < 1.5


def test_a_receiver_whose_stamps_are_late_is_not_refused_in_a_turn():
    def late(items):
        return edited(items, GPS, lambda m: replace(m, stamp=m.stamp + 150_000_000))

    outcome, errors = flown(late, bank=40.0)
    assert standings(outcome, 3) == {Gps.USED} and errors[-1] < 4.0


def test_first_fixes_that_were_wrong_are_a_tie_until_the_operator_settles_it():
    pipeline = Pipeline(Parameters())

    def spoil(items):
        return with_operator(jumped(items, (40, 30, 0), 0, 3), pipeline, 14)

    outcome, errors = flown(spoil, pipeline=pipeline, duration=16.0)
    assert standings(outcome, 6) == {Gps.USED} and errors[outcome.seconds > 6].max() < 5.0
    tied = outcome.estimates[outcome.seconds.searchsorted(13)].health
    assert Concern.GPS_JUMPED in tied.concerns and tied.protection > 50
    assert outcome.estimates[-1].health.state is State.GOOD and outcome.protections[-1] < 20.0
    assert_honest(outcome, since=3.5)


def test_gps_wins_after_an_outage_that_drifted_more_than_was_known():
    outcome, _ = flown(lambda m: jumped(without(m, GPS, 10, 30), (0, 11, 0), 30))
    assert standings(outcome, 12, 30) == {Gps.ABSENT} and standings(outcome, 34) == {Gps.USED}


def test_a_parameter_follows_any_receiver_and_the_radius_still_holds():
    outcome, errors = flown(
        lambda m: jumped(m, (300, 0, 0), 15), {"gps.refuse": False}, duration=24.0
    )
    assert standings(outcome, 3) == {Gps.USED} and errors[-1] == pytest.approx(300, abs=5)
    assert_honest(outcome)


def test_the_operator_can_accept_gps():
    pipeline = Pipeline(Parameters())

    def overruled(items):
        return with_operator(jumped(items, (300, 0, 0), 12), pipeline, 20)

    outcome, errors = flown(overruled, pipeline=pipeline, duration=24.0)
    assert standings(outcome, 13, 20) == {Gps.REFUSED} and standings(outcome, 21) == {Gps.USED}
    assert (
        errors[-1] == pytest.approx(300, abs=5) and outcome.estimates[-1].health.state is State.GOOD
    )


def test_a_velocity_that_outlives_its_fix_is_not_used():
    def wander(sample):
        return replace(sample, velocity=sample.velocity + (0.02 * (seconds(sample) - 15), 0, 0))

    outcome, _ = flown(lambda m: edited(without(m, Fix, 15), GpsVelocity, wander, 15))
    assert outcome.drift(15, 40)[0] < 2.0


def test_with_nothing_to_hold_it_the_pose_is_lost():
    outcome, _ = flown(lambda m: edited(without(m, GPS, 10), Bearings, Bearings.emptied, 10))
    states = [estimate.health.state for estimate in outcome.estimates]
    assert [states[outcome.seconds.searchsorted(t)] for t in (9, 14, 35)] == list(State)
    assert_honest(outcome)


def test_a_frozen_camera_and_a_stuck_imu_are_not_believed():
    def stuck(kind):
        def spoil(items):
            last = next(m for m in items if isinstance(m, kind) and seconds(m) >= 12)
            return edited(items, kind, lambda m: replace(last, stamp=m.stamp), 12, 17)

        outcome, errors = flown(spoil, duration=24.0)
        assert_honest(outcome)
        return outcome.estimates[outcome.seconds.searchsorted(15.5)].health, errors[-1]

    (camera, after_camera), (imu, after_imu) = stuck(Bearings), stuck(Imu)
    assert Concern.NO_VISION in camera.concerns and Concern.NO_IMU in imu.concerns
    assert max(after_camera, after_imu) < 5.0


@pytest.mark.parametrize("seed", [345, 222])
def test_an_imu_with_aliased_vibration_does_not_run_away_from_the_images(seed):
    simulation = Simulation(random_scenario(seed))
    outcome = fly(simulation, simulation.measurements(False), Parameters(), (30.0, 60.0))
    assert outcome.drift(30.0, 60.0)[0] < min(20.0, 3.0 * outcome.estimates[-1].health.sigma)


def test_a_barometer_holds_the_height_when_the_camera_cannot():
    def height_error(items):
        outcome, _ = flown(
            lambda m: items(edited(without(m, GPS, 10), Bearings, Bearings.emptied, 10)),
            names="imu,barometer",
        )
        errors = (outcome.estimate.positions - outcome.truth.positions)[:, 2]
        return abs(errors[-1] - errors[outcome.seconds.searchsorted(10)])

    assert height_error(lambda m: m) < 1.5 < height_error(lambda m: without(m, Pressure))


def test_one_late_fix_does_not_pass_for_the_end_of_a_drag():
    def spoil(items):
        items = dragged(items, (0.0, 2.0), 15)
        way = -0.3 * synthetic("", **FLIGHT)[0].flight.position(24.0, 1)
        return jumped(items, way, 23.9, 24.1)

    outcome, errors = flown(spoil)
    assert standings(outcome, 24) == {Gps.REFUSED} and errors[outcome.seconds > 24].max() < 5.0


def test_a_drag_as_the_aircraft_sets_out_with_no_heading_is_followed_within_the_radius():
    """Refusing it, the pose would fly off in any direction."""
    sortie = {"kind": "sortie", "duration": 60.0, "height": 30.0, "seed": 1}
    outcome, _ = flown(lambda m: without(dragged(m, (0.0, 1.5), 14), object, 26), **sortie)
    assert outcome.usable.all()
    assert Concern.NO_HEADING not in outcome.estimates[-1].health.concerns
    assert_honest(outcome)

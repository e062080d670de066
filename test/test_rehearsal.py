"""A rehearsal withholds GPS, and gives a lying receiver no trust that it would not have had."""

import numpy as np
import pytest
from flights import assert_honest, synthetic

from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_gps import dragged, jumped
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import GPS
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.sensors import seconds

LIMIT = Parameters().gps.withhold_limit


def rehearsed(spoil, end=np.inf):
    """A flight whose operator starts a rehearsal at 20 s, and may end it."""
    flight, items = synthetic("imu", duration=60.0, rate=5.0)
    pipeline = Pipeline(Parameters())

    def operated():
        orders = [(20.0, Rehearsal(LIMIT)), (end, None)]
        for item in spoil(items):
            if orders and isinstance(item, Bearings) and seconds(item) >= orders[0][0]:
                pipeline.observer.navigator.rehearsal = orders.pop(0)[1]
            yield item

    outcome = fly(flight, operated(), Parameters(), pipeline=pipeline)
    assert any(estimate.health.withheld_error for estimate in outcome.estimates)
    assert outcome.estimates[-1].health.withheld_error is None
    assert_honest(outcome)
    return outcome


def test_an_honest_receiver_is_used_again_at_once():
    outcome = rehearsed(list, end=50.0)
    after = outcome.estimates[outcome.seconds.searchsorted(51.0) :]
    assert {(e.health.gps, e.health.state) for e in after} == {(Gps.USED, State.GOOD)}


@pytest.mark.parametrize("metres", [300.0, 60.0])
def test_a_rehearsal_ends_in_an_outage_and_gps_returns_far_off(metres):
    outcome = rehearsed(lambda m: jumped(without(m, GPS, 25, 35), (metres, 0, 0), 35), end=30.0)
    assert outcome.estimates[-1].health.gps is Gps.REFUSED and np.nanmax(outcome.errors) < 6.0


@pytest.mark.parametrize("end", [np.inf, 28.0], ids=["to the limit", "ended early"])
@pytest.mark.parametrize("rate", [1.0, 4.0])
def test_gps_is_dragged_during_a_rehearsal(rate, end):
    outcome = rehearsed(lambda m: dragged(m, (0.0, rate), 23), end)
    concerns = outcome.estimates[-1].health.concerns
    if rate > 1.0 or end < np.inf:
        assert Concern.GPS_DISAGREES in concerns and outcome.errors[-1] < 6.0
    assert concerns & (Concern.GPS_DISAGREES | Concern.GPS_DRIFTING)

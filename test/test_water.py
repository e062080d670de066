"""Flights across moving water without GPS, with rendered images."""

from dataclasses import replace
from itertools import takewhile

import pytest

from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.flying import fly, tracked
from vslam_observer_ros.simulation.known_ground import OVER_WATER
from vslam_observer_ros.simulation.sensors import Simulation, seconds

GPS_ENDS = 30.0


@pytest.mark.parametrize(
    ("seed", "end"),
    [(209, 64.0), (302, 56.0)],
    ids=["a current nearly along the track", "a current that is fitted wrongly at the shore"],
)
def test_no_pose_misleads_over_water(seed, end):
    simulation = Simulation(replace(OVER_WATER, seed=seed))
    items = tracked(takewhile(lambda m: seconds(m) < end, simulation.measurements()), Parameters())
    outcome = fly(simulation, items, Parameters(), (GPS_ENDS, end))
    assert outcome.usable[outcome.seconds > GPS_ENDS].all()
    assert not outcome.misleading.any()

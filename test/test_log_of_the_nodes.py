"""The log has one line for each change of health, and `--show-args` tells the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import synthetic

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps, State
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.nodes.journal import Journal
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.launch_arguments import ONLY_SHOWN, arguments_of, parameters_from
from vslam_observer_ros.pipeline.pipeline import Pipeline

GOOD = State.GOOD, Gps.USED, NO_CONCERN
STARTING = State.DEGRADED, Gps.USED, Concern.NO_HEADING
OUTAGE = State.DEGRADED, Gps.ABSENT, Concern.NO_GPS
REFUSED = State.DEGRADED, Gps.REFUSED, Concern.GPS_FROZEN
LOST = State.LOST, Gps.ABSENT, Concern.NO_GPS | Concern.UNCERTAIN


@cache
def an_estimate():
    return next(Pipeline(Parameters()).run(synthetic(duration=4.0, rate=5.0)[1]))


def told(*spans):
    """Each span is a health and its seconds, at ten poses and five metres a second."""
    journal, lines, estimate = Journal(), [], an_estimate()
    for k, (state, gps, concerns) in enumerate(h for h, t in spans for _ in range(round(10 * t))):
        health = replace(estimate.health, state=state, gps=gps, concerns=concerns)
        T = se3.pose(np.eye(3), np.array([0.5 * k, 0.0, 0.0]))
        now = replace(estimate, stamp=estimate.stamp + k * SECOND // 10, T_odom_body=T)
        lines += filter(None, [journal.add(replace(now, health=health))])
    return [(warns, line.split(":")[0]) for warns, line in lines], journal.summary()


def test_a_start_is_no_warning_and_each_recovery_is_told():
    lines, _ = told((STARTING, 3), (GOOD, 60), (OUTAGE, 60), (LOST, 5), (OUTAGE, 5), (GOOD, 5))
    assert lines == [
        (False, "the pose is degraded"),
        (False, "all is well"),
        (True, "the pose is degraded"),
        (True, "the pose is lost"),
        (False, "the pose is degraded"),
        (False, "all is well"),
    ]


def test_a_flicker_is_not_told():
    assert told((GOOD, 2), *[(REFUSED, 0.4), (GOOD, 0.4)] * 20)[0] == [(False, "all is well")]


@pytest.mark.parametrize("spans", [[(STARTING, 2), (REFUSED, 2)], [(STARTING, 20), (OUTAGE, 2)]])
def test_a_pose_that_was_never_good_still_warns_of_a_fault(spans):
    assert [warns for warns, _ in told(*spans)[0]] == [False, True]


def test_the_summary():
    assert told((GOOD, 15.1), (REFUSED, 4), (LOST, 1))[1] == (
        "summary: 201 poses over 20 s and 100 m. They were 75% good, 20% degraded, 5% lost. "
        "GPS was refused for 4.0 s."
    )


@pytest.mark.parametrize("source", ["", "player", "disco"])
def test_the_defaults_that_are_shown_are_the_real_ones(source):
    shown = {name: default for name, (default, _) in arguments_of(source).items()}
    assert parameters_from(shown) == {} and (shown["tf"], shown["route"]) == ("true", "auto")
    assert shown.get("rate") == ("1.0" if source == "player" else None)
    assert ("port" in shown) == (source == "disco") and {"rate", "tf", "route"} <= ONLY_SHOWN


def test_the_choices_are_shown():
    assert "It takes auto, odometry, gps_input" in arguments_of("")["route"][1]
    assert "from 0.01 to 100" in arguments_of("player")["rate"][1]

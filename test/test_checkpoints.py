"""A new observer goes on from a checkpoint of its own flight, and from no other."""

import json
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from flights import odom_steps, synthetic

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages.checkpoints import decode_data, encode_data
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.observer_stage import Checkpoint
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_gps import jumped
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import GPS
from vslam_observer_ros.simulation.flying import describing, fly
from vslam_observer_ros.simulation.known_ground import CRUISE, OFFSET, across, wrong_start
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.restarts import Restart
from vslam_observer_ros.simulation.sensors import Simulation

SHORT = {"duration": 10.0, "rate": 5.0}


@cache
def checkpoint():
    """One that uses every part: it has a rival, and a fix."""
    flight, items = synthetic(**SHORT)
    outcome = fly(flight, jumped(items, (50.0, 0.0, 0.0), 0, 4), Parameters())
    return outcome.pipeline.observer.checkpoint()


def decoded(text):
    return decode_data(SimpleNamespace(data=text), Checkpoint)


def arrays(tree):
    """Each array of numbers in a JSON tree, as its parent and its key."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(value, list) and np.array(value).dtype.kind == "f" and value:
            yield tree, key
        elif isinstance(value, dict | list):
            yield from arrays(value)


def test_a_checkpoint_survives_the_trip():
    sent = deepcopy(checkpoint())
    sent.last.fix.geodetic[2] = np.nan  # as from a receiver that gives no height
    assert sent.navigator.trust.rivals
    np.testing.assert_equal(asdict(decoded(encode_data(sent)["data"])), asdict(sent))


def test_a_damaged_checkpoint_is_refused():
    text = encode_data(checkpoint())["data"]
    for damaged in (text[:-9], "[]", json.dumps(json.loads(text) | {"measured": "now"})):
        with pytest.raises(InputError, match="same version"):
            decoded(damaged)


@pytest.mark.parametrize(
    "spoil",
    [lambda a: a[:-1], lambda a: [a], lambda a: 1.0, lambda a: (np.array(a) * np.nan).tolist()],
    ids=["short", "nested", "a number", "NaN"],
)
def test_any_array_of_the_wrong_shape_is_refused(spoil):
    tree = json.loads(encode_data(checkpoint())["data"])
    places = list(arrays(tree))
    assert len(places) > 40
    for parent, key in places:
        whole, parent[key] = parent[key], spoil(parent[key])
        with pytest.raises(InputError, match="same version"):
            decoded(json.dumps(tree))
        parent[key] = whole


@pytest.mark.parametrize("later", [0, 60, 86_400, -3600])
def test_a_checkpoint_of_another_flight_is_ignored_and_counted(later):
    """With no delay, the same recording is played again."""
    items = [replace(m, stamp=m.stamp + later * SECOND) for m in synthetic(**SHORT)[1]]
    fresh, resumed = Pipeline(Parameters()), Pipeline(Parameters())
    resumed.observer.resume(deepcopy(checkpoint()))
    for ours, theirs in zip(resumed.run(items), fresh.run(items), strict=True):
        assert ours.health == theirs.health and np.array_equal(ours.T_map_body, theirs.T_map_body)
    assert resumed.drops - fresh.drops == {"checkpoint: it is from another flight": 1}


@pytest.mark.parametrize(
    "restarts",
    [[Restart("observer", 12, 27)], [Restart("observer", 12, 14), Restart("egomotion", 12, 13)]],
    ids=["away for long", "with a new estimator"],
)
def test_a_checkpoint_of_this_flight_is_used(restarts):
    flight, items = synthetic(duration=30.0, rate=5.0)
    outcome = fly(flight, items, Parameters(), restarts=restarts)
    assert not outcome.pipeline.observer.drops
    assert odom_steps(outcome)[outcome.seconds[1:] > 10].max() < 8.0


def test_odom_does_not_jump_at_a_restart_while_imagery_gives_the_scale(tmp_path):
    """With neither GPS nor an IMU, the estimator's own unit of length is a guess."""
    flight = Simulation(replace(CRUISE, seed=3, duration=12.0, gimbal=True, texels=2048))
    write_orthophoto(flight, imagery := tmp_path / "a.tif", OFFSET)
    values = {"map.imagery": str(imagery), "map.recognise": False, "map.start": wrong_start(flight)}
    parameters = updated(Parameters(), values)
    items = without(flight.measurements(images=False), GPS)
    pipeline, restarts = describing(flight, parameters), [Restart("observer", 7, 8)]
    outcome = fly(flight, items, parameters, pipeline=pipeline, restarts=restarts)
    late = outcome.seconds > 6
    assert outcome.estimates[late.argmax()].health.on_map and outcome.usable[late].all()
    # The first matches leave the scale a fifth short. With no factor, over half would be lacking.
    steps = np.linalg.norm(np.diff(outcome.truth.positions, axis=0), axis=1)
    assert (odom_steps(outcome) / steps)[late[1:]].max() < 0.3
    assert (across(outcome, OFFSET) < 3.0 * outcome.sigmas)[late].all()

from dataclasses import replace

import numpy as np
import pytest
from flights import assert_sound, fly, measurements, odom_steps, tracked

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import unit
from vslam_observer_ros.mapping.point_cloud import Map
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.observer.landmarks import LandmarkObserver, Points
from vslam_observer_ros.parameters.definition import ObserverParameters, Parameters
from vslam_observer_ros.pipeline.observer_stage import Observer
from vslam_observer_ros.pipeline.pairing import Pairing
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import circle
from vslam_observer_ros.simulation.bad_sensors import edited


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_simulation(seed):
    result = circle.simulate(seed)
    assert np.abs(result.range_errors).max() < 0.01
    each_second = result.storage[::30]
    assert (np.diff(each_second, axis=0) < 1e-3 * each_second[:-1] + 1e-12).all()
    assert (result.storage[-1] < 1e-3 * result.storage[0]).all()


@pytest.mark.parametrize("gains", ["birth", "riccati"])
@pytest.mark.parametrize(("height", "rate"), [(5, 60), (50, 10), (400, 30)])
def test_depths_converge_and_an_outlier_is_gated(gains, height, rate):
    rng = np.random.default_rng(0)
    places = height * rng.uniform((-0.2, -0.5, 0.8), (0.8, 0.5, 1.2), (60, 3))
    observer = LandmarkObserver(ObserverParameters(gains=gains), np.eye(4))
    step, ids = np.array([min(15.0, height / 4) / rate, 0, 0]), np.arange(60, dtype=np.uint32)
    count = int(0.5 * height / step[0])
    for k in range(1, count + 1):
        y = unit(unit(places - k * step) + rng.normal(0, 3e-4, (60, 3)))
        if k == count:
            y[0] = unit(y[0] + [0, 0.05, 0])
        observer.step(
            se3.pose(so3.I3, step), np.full(6, 1e-4), 1 / rate, Bearings(k, ids, y, ids, 1 / 400)
        )
    points = observer.in_view(converged_only=True)
    assert sorted(points.colours) == list(range(1, 60))
    assert np.linalg.norm(points.positions - places[points.colours], axis=1).max() < 0.02 * height


def test_the_observer_is_no_worse_than_u_alone():
    alone = fly(
        values={"observer.pose_correction": "none", "observer.follow_time": 0}, outage=(20, 40)
    )
    assert fly(outage=(20, 40)).drift(20, 40)[0] < 1.1 * alone.drift(20, 40)[0] + 0.05


def test_riccati_gains_fly():
    assert_sound(fly(values={"observer.gains": "riccati"}))


def test_map_points_keep_their_first_colour():
    coloured = edited(tracked(), Bearings, lambda b: replace(b, colours=b.ids & 0xFFFFFF))
    colours = fly(coloured).pipeline.observer.map().colours
    known = np.concatenate([b.colours for b in coloured if isinstance(b, Bearings)])
    assert np.isin(colours, known).all() and len(np.unique(colours)) > 0.95 * len(colours)


def test_a_full_map_is_thinned_evenly():
    store = Map(100)
    for start in range(0, 5000, 7):
        ids = np.arange(start, start + 7)
        store.add(Points(np.column_stack([ids] * 3), ids))
    assert 50 <= len(store) <= 100
    assert np.histogram(store.points.colours, 5, (0, 5000))[0].min() >= 8


def test_lost_and_late_messages_lose_no_motion():
    egomotion, rng = Egomotion(Parameters()), np.random.default_rng(0)
    traffic = []
    for item in tracked():
        traffic += [item] * isinstance(item, Bearings) + egomotion.add(item)
    spoilt = traffic[:60] + [m for m in traffic[60:] if rng.random() > 0.15]
    for k in range(70, len(spoilt) - 3, 17):
        spoilt[k], spoilt[k + 3] = spoilt[k + 3], spoilt[k]

    def poses(messages):
        observer, pairing = Observer(Parameters()), Pairing(Parameters())
        return {
            b.stamp: observer.step(m, b).T_odom_body
            for item in messages
            for m, b in pairing.add(item)
        }

    whole, holed = poses(traffic), poses(spoilt)
    assert 0.5 * len(whole) < len(holed) < 0.9 * len(whole)
    assert max(np.abs(T - whole[stamp]).max() for stamp, T in holed.items()) < 0.3


def test_odom_is_smooth():
    assert odom_steps(fly())[30:].max() < 0.1


def test_settling_between_frames_as_the_nodes_do_changes_nothing():
    eager, lazy = Pipeline(Parameters()), Pipeline(Parameters())
    poses = []
    for item in measurements(duration=4.0, rate=30.0):
        poses += zip(eager.add(item), lazy.add(item), strict=True)
        eager.tracker.finish_frame()
        eager.egomotion.finish_frame()
    assert len(poses) > 80
    assert all(np.array_equal(a.T_map_body, b.T_map_body) for a, b in poses)

"""Ground that was seen before."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.health import Concern, State
from vslam_observer_ros.mapping.imagery.pictures import Collage, Picture
from vslam_observer_ros.mapping.recognition import recogniser, stored
from vslam_observer_ros.mapping.recognition.matching import match
from vslam_observer_ros.mapping.recognition.places import Places
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.observer_stage import Observer
from vslam_observer_ros.simulation.known_ground import (
    LAPS,
    LONG_FLIGHT,
    RETURN,
    errors_on_earth,
    fly_described,
)
from vslam_observer_ros.simulation.scenario import faults

FIRST = replace(LAPS, seed=3, duration=24.0, texels=2048)
SECOND_FLIGHT = replace(
    FIRST, seed=4, height=100.0, ground=(FIRST.seed, FIRST.height), faults=faults("imu,shadows")
)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / stored.FILE_NAME
    stored.write_map(path, fly_described(FIRST, 99.0).pipeline.observer.stored_map())
    return path


def test_a_second_flight_with_no_gps_finds_itself_on_the_earth(first):
    outcome = fly_described(SECOND_FLIGHT, 0.0, first.parent)
    assert errors_on_earth(outcome, 14.0) < 6.0 and outcome.estimates[-1].health.on_map
    start = outcome.estimates[0]
    assert start.origin is None and start.health.state is State.LOST
    odom = np.array([estimate.T_odom_body[:3, 3] for estimate in outcome.estimates])
    assert np.linalg.norm(np.diff(odom, axis=0), axis=1).max() < 6.0  # a frame's flight is 3 m
    assert (
        len(outcome.pipeline.observer.mapping.places) <= len(stored.read_map(first, 99).places) + 3
    )


def test_an_observer_with_a_map_takes_over_no_pose_about_another_origin(first):
    earlier = fly_described(replace(SECOND_FLIGHT, duration=4.0), 99.0).pipeline.observer
    plain, mapped = (Observer(updated(Parameters(), v)) for v in ({}, {"map.load": str(first)}))
    for observer in (plain, mapped):
        observer.resume(earlier.checkpoint())
    assert plain.epoch == earlier.epoch and not mapped.epoch and mapped.drops.total() == 1


def test_a_map_of_other_ground_changes_nothing(first):
    other = replace(SECOND_FLIGHT, ground=None, duration=14.0)
    given, alone = (fly_described(other, 8.0, path) for path in (first, None))
    assert not any(estimate.health.on_map for estimate in given.estimates)
    assert np.allclose(given.estimate.positions[5:], alone.estimate.positions[5:], atol=0.05)


def test_a_map_that_contradicts_gps_is_named_and_moves_nothing(first, tmp_path):
    moved = stored.read_map(first, 99)
    moved.places.summary["centre"] += (25.0, 0.0, 0.0)
    stored.write_map(tmp_path / "moved.npz", moved)
    outcome = fly_described(replace(SECOND_FLIGHT, duration=14.0), 99.0, tmp_path / "moved.npz")
    assert Concern.GPS_OFF_MAP in outcome.estimates[-1].health.concerns
    assert errors_on_earth(outcome, 5.0) < 5.0


def test_a_loop_that_was_mapped_without_gps_closes_and_the_map_stops_growing():
    outcome = fly_described(replace(FIRST, duration=135.0, texels=4096), 15.0)
    sigma = np.array([estimate.health.sigma for estimate in outcome.estimates])
    assert outcome.estimates[-1].health.on_map and sigma[-1] < 0.8 * sigma.max()
    assert errors_on_earth(outcome, 115.0) < 5.0
    assert (outcome.pipeline.observer.mapping.places.summary["way"] > 1600).sum() <= 2


def test_the_pictures_alone_find_a_second_flight(first, tmp_path):
    blind = stored.read_map(first, 99)
    for view in blind.places.views:
        view.descriptors = np.zeros_like(view.descriptors)
    stored.write_map(tmp_path / "m.npz", blind)
    outcome = fly_described(SECOND_FLIGHT, 0.0, tmp_path / "m.npz")
    assert outcome.estimates[-1].health.on_map and not outcome.misleading.any()
    assert errors_on_earth(outcome, 20.0) < 6.0


def test_a_return_the_other_way_is_recognised_with_no_keypoint_matched(monkeypatch):
    monkeypatch.setattr(recogniser, "match", lambda *_: None)
    outcome = fly_described(replace(RETURN, seed=3, tilt=45.0, duration=185.0), 20.0)
    held = np.array([estimate.health.on_map for estimate in outcome.estimates])
    assert held[outcome.seconds > 170.0].mean() > 0.5 and not held[outcome.seconds < 130.0].any()
    assert not outcome.misleading.any()


def test_ground_beyond_a_place_does_not_give_the_height():
    outcome = fly_described(replace(LONG_FLIGHT, seed=121, duration=120.0, texels=512), 30.0)
    assert outcome.drift(30.0, 120.0)[0] < 2.0  # 5 m with the place's relief carried on


def test_a_map_that_was_stored_without_pictures_opens_whole(first, tmp_path):
    arrays = {name: array for name, array in np.load(first).items() if "picture" not in name}
    np.savez(tmp_path / "old.npz", **arrays)
    stored.write_map(tmp_path / "again.npz", stored.read_map(tmp_path / "old.npz", 99))
    again = stored.read_map(tmp_path / "again.npz", 99).places
    assert len(again) == len(arrays["counts"]) and not any(view.picture for view in again.views)


def test_a_picture_turns_and_moves_with_its_place():
    grey, places = np.full((96, 96), 50, np.uint8), Places(9)
    grey[46:50, 76:80] = 250  # 30 m east of the centre
    places.add(*ground(), 60.0, np.ones(3), 0.0, Picture(grey, 0j, 1 + 0j))
    places.move(se3.pose(so3.about_z(np.pi / 2), np.array([10.0, 0.0, 0.0])), np.ones(1, bool))
    window = Collage([places.picture(0, np.eye(4))]).window(np.zeros(3), -100 - 100j, 200, 1.0)
    assert np.argwhere(window > 150).mean(axis=0) == pytest.approx((130, 110), abs=0.6)


def ground(count=200):
    rng = np.random.default_rng(0)
    return rng.uniform((-30, -30, -2), (30, 30, 2), (count, 3)), rng.integers(
        256, size=(count, 32), dtype=np.uint8
    )


def test_a_view_gives_the_cameras_place_at_any_heading_and_scale():
    points, descriptors = ground()
    camera = np.array([5.0, -8.0, 60.0])
    sighting = match(
        0.5 * (points - camera) @ so3.about_z(2.0), descriptors, points, descriptors, 60.0
    )
    assert [*sighting.position, sighting.turn, sighting.scale] == pytest.approx(
        [*camera, 2.0, 2.0], abs=1e-3
    )


def test_ground_that_fits_in_two_ways_is_not_recognised():
    points, descriptors = ground()
    rays = points - (0.0, 0.0, 60.0)
    rays[::2, 0] += 15.0  # half the roofs match those of the next row
    assert match(rays, descriptors, points, descriptors, 60.0) is None


def test_a_full_map_keeps_home_and_thins_evenly():
    points, descriptors = ground(20)
    places = Places(10)
    for k in range(40):
        places.add(points + (20.0 * k, 0, 0), descriptors, 60.0, np.ones(3), 20.0 * k)
    assert (
        len(places) == 10
        and places.summary["way"][0] == 0
        and np.diff(places.summary["way"]).max() <= 160
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"centres": np.full((1, 3), np.nan)}, "damaged"),
        ({"counts": np.array([10**9])}, "damaged"),
        ({"descriptors": np.array([print], object)}, "damaged"),
        ({"pictures": np.zeros((1, 2, 2))}, "damaged"),
        ({"origin": np.zeros(0)}, "without GPS"),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_a_map_that_cannot_be_used_says_why(first, tmp_path, changes, cause):
    np.savez(tmp_path / "m.npz", **dict(np.load(first)) | changes)
    with pytest.raises(InputError, match=cause):
        stored.read_map(tmp_path / "m.npz", 99)


def test_a_map_that_is_cut_short_or_huge_says_so(first, tmp_path, monkeypatch):
    (tmp_path / "m.npz").write_bytes(first.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        stored.read_map(tmp_path / "m.npz", 99)
    monkeypatch.setattr("vslam_observer_ros.files.arrays.MAX_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "m.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("offsets.npy", bytes(2 << 20))
    with pytest.raises(InputError, match="over the limit"):
        stored.read_map(tmp_path / "m.npz", 99)


def test_ground_under_a_lost_pose_does_not_go_into_the_map(monkeypatch):
    monkeypatch.setattr(Navigator, "is_lost", lambda self, motion, on_map=False: True)
    lost = fly_described(replace(FIRST, duration=12.0), 99.0)
    assert not lost.usable[-1] and not len(lost.pipeline.observer.stored_map().places)

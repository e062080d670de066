"""The paper's observer as a researcher uses it from Python, and the page that leads there."""

import re
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from vslam_observer_ros import Bearings, InputError, LandmarkObserver, load_parameters
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import norm, unit
from vslam_observer_ros.observer.group import Tangent

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
POINTS = np.array([[0.0, 0.0, 8.0], [5.0, 3.0, 12.0], [8.0, -4.0, 9.0], [-2.0, 1.0, 6.0]])
IDS = np.array([40, 7, 900, 3])
STEP, SIGMA, DT = se3.pose(so3.I3, np.array([0.1, 0.0, 0.0])), np.full(6, 1e-5), 0.05


def frame(k, which=slice(None)):
    y = unit(POINTS - (0.1 * k, 0.0, 0.0))
    return Bearings(k, IDS[which], y[which], IDS[which], 1 / 400)


def flown(frames=60, order=lambda k: slice(None), **settings):
    observer = LandmarkObserver(**settings)
    for k in range(1, frames + 1):
        observer.step(STEP, SIGMA, DT, frame(k, order(k)))
    return observer


def test_ids_come_in_any_order_and_name_the_positions():
    rng = np.random.default_rng(0)
    points = flown(order=lambda _: rng.permutation(4)).in_view()
    assert list(points.ids) == list(points.colours) == sorted(IDS)
    assert np.allclose(points.positions, POINTS[IDS.argsort()], atol=0.01)


@pytest.mark.parametrize("gains", ["birth", "fixed", "riccati"])
def test_a_landmark_outlives_a_few_missed_frames_and_stays_where_it_was(gains):
    observer = flown(gains=gains, pose_correction="none")
    before = observer.in_view().positions
    for k in range(61, 66):
        assert observer.step(STEP, SIGMA, DT, frame(k, slice(0))) is None
    assert np.allclose(observer.in_view().positions, before)
    left = observer.step(STEP, SIGMA, DT, frame(66, slice(1, 4)))
    assert list(left.ids) == [40] and list(observer.ids) == [3, 7, 900]


def test_the_gains_and_the_first_depth_are_the_users():
    first = flown(1, first_depth=25.0, k=2.0, alpha=30.0)
    true = norm(POINTS - STEP[:3, 3])[IDS.argsort()]
    assert np.allclose(first.r_hat, 25.0) and np.allclose(first.d, first.y0)
    assert np.allclose(first.storage(true), (true - 25.0) ** 2 / 60.0)


def test_the_lift_and_the_corrections_add_up_to_the_step():
    observer = flown(5, first_depth=10.0, k=5.0, alpha=50.0, integration="euler",
                     pose_correction="uniform")  # fmt: skip
    X, lift = observer.X, observer.Lambda(se3.log(STEP) / DT)
    observer.step(STEP, SIGMA, DT, frame(6))
    correction = Tangent(observer.Delta, observer.Gamma, observer.gamma)
    expected = correction.exp(-DT) @ X @ lift.exp(DT)
    assert np.abs(observer.gamma).min() > 0.0 and observer.Delta.any()
    for part in "AQa":
        assert np.allclose(getattr(observer.X, part), getattr(expected, part))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"directions": POINTS}, "unit vectors"),
        ({"directions": np.full((4, 3), np.nan)}, "finite"),
        ({"directions": unit(POINTS)[:3]}, "shape"),
        ({"ids": [1, 2, 2, 3]}, "same id"),
        ({"ids": [1, 2, -3, 4]}, "whole numbers"),
        ({"ids": "abcd"}, "ids must be"),
        ({"pixel_angle": 0.0}, "pixel_angle"),
        ({"T": 2.0 * STEP}, "must be a pose"),
        ({"dt": 0.0}, "dt must be"),
        ({"sigma": None}, "sigma must be"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(change, cause):
    observer = flown(30)
    before, given = observer.in_view().positions, {"T": STEP, "sigma": SIGMA, "dt": DT}
    bearings = replace(frame(31), **{k: v for k, v in change.items() if k not in given})
    with pytest.raises(InputError, match=cause):
        observer.step(*(change.get(k, v) for k, v in given.items()), bearings)
    assert len(before) == 4 and np.array_equal(observer.in_view().positions, before)


@pytest.mark.parametrize(
    "settings",
    [
        {"settings": {"k": 5.0}},
        {"settings": load_parameters()},
        {"settings": replace(load_parameters().observer, k="high")},
        {"k": -1.0},
        {"kk": 1.0},
        {"alpha": 5.0, "gains": "riccati"},
        {"first_depth": "ten"},
        {"first_depth": 0.0},
        {"missed_frames": 1.5},
        {"T_odom_camera": np.eye(3)},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        LandmarkObserver(**settings)


def test_the_page_names_functions_and_tests_that_exist():
    functions, tests = re.findall(r"`(\w+)\.py: ([\w.]+)`", PAGE), re.findall(r"`(test_\w+)`", PAGE)
    written = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("test/test_*.py"))
    assert len(functions) > 10 and len(tests) > 10
    for module, name in functions:
        assert attrgetter(name)(import_module(f"vslam_observer_ros.observer.{module}"))
    assert all(f"def {name}(" in written for name in tests)


def test_the_pages_example_plots_storage_functions_that_fall(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[-1], names := {})
    storage = np.array(names["storage"])
    assert (storage[-1] < 0.01 * storage[0]).all() and (tmp_path / "storage.png").exists()

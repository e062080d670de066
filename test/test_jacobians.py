"""Each model of docs/filter.md against finite differences, and the covariance against errors."""

from copy import deepcopy

import numpy as np
import pytest
from flights import synthetic

from vslam_observer_ros.egomotion.camera import landmarks, tracks
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.egomotion.filter import state
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.sensors import barometer, gimbal, gps, kinematics
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import apply, tangents, transpose, unit
from vslam_observer_ros.measurements import SECOND, Bearings, Calibration
from vslam_observer_ros.parameters.definition import ImuParameters, Parameters
from vslam_observer_ros.simulation.sensors import START

MOUNT = se3.from_mount((0.2, -0.1, 0.1, 3.0, 70.0, -5.0))
LEVER = np.array([0.3, -0.2, 0.4])
STEP = 1e-6


def flying(keyframes=0):
    """A filter in a banked climb, with a window behind it."""
    f = Filter(0.0, so3.from_rpy(0.3, -0.1, 1.0), np.array([8.0, 11.0, 1.0]))
    f.x[state.MOUNT], f.x[state.BAROMETER] = (0.02, -0.1, 0.03), (3.0, 0.02, 0.004)
    f.x[state.GPS_DELAY], f.x[state.POSITION] = 0.05, (0.0, 0.0, 50.0)
    for k in range(keyframes):
        f.set_rate(np.array([0.1, -0.2 + 0.1 * k, 0.3]), 0.0)
        kinematics.predict(f, f.time + 0.2, so3.exp(0.2 * f.rate))
        f.add_keyframe(MOUNT)
    f.set_rate(np.array([0.1, -0.2, 0.3]), 0.0)
    return f


def numerically(model, f, columns=None):
    """The Jacobian of a function of the filter to its error states."""

    def at(error):
        moved = deepcopy(f)
        moved.correct(error)
        return np.ravel(model(moved))

    steps = STEP * np.eye(len(f.P))[columns or slice(None)]
    return np.column_stack([(at(step) - at(-step)) / (2 * STEP) for step in steps])


def minus(f, other):
    error = f.x - other.x
    error[state.ATTITUDE] = so3.log(f.R @ other.R.T)
    return error


def test_the_inertial_transition():
    imu, f = ImuHistory(ImuParameters()), flying()
    for t in np.arange(-0.2, 0.2, 0.005):
        imu.add(t, np.array([0.3, -0.2, 0.4]), np.array([1.0, -2.0, 11.0]), None)
    after = deepcopy(f)
    F = imu.step(after, 0.03)[0]

    def predicted(g):
        imu.step(g, 0.03)
        return minus(g, after)[: len(F)]

    # What is left is of second order in the step, where the entries that matter are of first.
    assert np.abs(numerically(predicted, f, slice(state.INERTIAL)) - F).max() < 6e-4
    assert np.abs(F[:9, state.GYRO_AXES]).max() > 5e-3 < np.abs(F[:9, state.ACCEL_AXES]).max()


def test_the_transition_without_an_imu():
    f = flying()
    after = deepcopy(f)
    kinematics.predict(after, 0.5)

    def predicted(g):
        kinematics.predict(g, 0.5)
        return minus(g, after)[:9]

    F = numerically(predicted, f, slice(9))
    f.P[:9, :9] = np.eye(9)
    kinematics.predict(f, 0.5, turn_variance=1e-30, acceleration=0.0)
    assert np.allclose(f.P[:9, :9], F @ F.T, atol=1e-6)


def test_a_keyframe():
    f = flying()
    J = deepcopy(f).add_keyframe(MOUNT)

    def camera(g):
        late = g.x[state.TIME_OFFSET]
        T = se3.pose(g.R @ so3.exp(late * g.rate), g.x[state.POSITION] + late * g.x[state.VELOCITY])
        T = T @ g.mounted(MOUNT)
        return [*so3.log(T[:3, :3] @ (f.R @ f.mounted(MOUNT)[:3, :3]).T), *T[:3, 3]]

    assert np.allclose(numerically(camera, f), J, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda f: gps.predicted_fix(f, 0.2, LEVER),
        lambda f: gps.predicted_velocity(f, 0.2, LEVER),
        lambda f: barometer.predicted_height(f, 0.3, 20.0),
        gimbal.predicted_tilt,
    ],
    ids=["fix", "velocity", "barometer", "gimbal"],
)
def test_a_measurement_of_the_core(model):
    f = flying()
    f.advance(1.0, f.R, np.zeros(3), f.x[state.VELOCITY] + (1, -2, 0.5), np.eye(9), np.eye(9))
    assert np.allclose(numerically(lambda g: model(g)[0], f), model(f)[1], atol=1e-5)


def test_the_lens():
    y = unit(np.random.default_rng(0).normal((0, 0, 1), 0.5, (20, 3)))
    steps = STEP * np.eye(lens.COEFFICIENTS)
    moves = [(lens.corrected(y, step) - lens.corrected(y, -step)) / (2 * STEP) for step in steps]
    expected = tangents(y) @ np.stack(moves, axis=-1)
    assert np.allclose(lens.jacobian(y, tangents(y)), expected, atol=1e-7)


def exact_tracks(f):
    rng = np.random.default_rng(1)
    points = rng.uniform((-10, 0, -8), (35, 45, 8), (6, 3))
    y = unit(apply(transpose(f.keyframes.R), points[:, None] - f.keyframes.p))
    seen = np.ones(y.shape[:2], bool)
    seen[0, :2] = seen[1, -1] = False
    return tracks.Tracks(y, rng.uniform(-0.5, 0.5, seen.shape), seen, 1 / 400)


@pytest.mark.parametrize("model", [tracks.linearise, tracks.linearise_with_current])
def test_tracks(model):
    f = flying(6)
    seen, visual = exact_tracks(f), slice(state.LENS.start, None)

    def constraints(g):
        return model(seen, g.keyframes, g.x, tracks.Scene(0.02, 0.01), 1.0)

    c = constraints(f)
    H = c.jacobian.reshape(-1, c.jacobian.shape[2])
    assert np.abs(numerically(lambda g: -constraints(g).residual, f, visual) - H).max() < 2e-3
    assert np.abs(H).max(axis=0)[: lens.COEFFICIENTS + 1].min() > 0.1


def test_a_track_that_becomes_a_landmark():
    f = flying(6)
    seen = exact_tracks(f)

    def features(g):
        c = tracks.linearise(seen, g.keyframes, g.x, tracks.Scene(0.02, 0.01), 1.0)
        return c, np.column_stack([apply(across, c.bearing), 50.0 * c.inverse_range])

    across = tangents(seen.directions[np.arange(6), [5, 4, 5, 5, 5, 5]])
    J = features(f)[0].feature_jacobian * np.array([1.0, 1.0, 50.0])[:, None]
    found = numerically(lambda g: features(g)[1], f, slice(state.LENS.start, None))
    assert np.allclose(found, J.reshape(found.shape), atol=2e-3)


def test_landmarks():
    f, rng = flying(3), np.random.default_rng(2)
    y = unit(rng.normal((0, 0, 1), 0.3, (4, 3)))
    f.add_landmarks(y, rng.uniform(0.01, 0.03, 4), np.zeros((12, 1)), np.zeros((4, 3, 3)))
    moved, ids = landmarks.transfer(f), np.arange(4)

    def transferred(g):
        t = landmarks.transfer(g)
        return np.column_stack([apply(tangents(moved.bearings), t.bearings), t.inverse_ranges])

    found = numerically(transferred, f, slice(f.first_landmark - 12, None))
    assert np.allclose(found, moved.jacobian.reshape(found.shape), atol=1e-6)

    bearings = Bearings(0, ids, moved.bearings, ids, 1 / 400, rng.uniform(-0.5, 0.5, 4))
    visual = slice(state.LENS.start, None)
    found = numerically(lambda g: -landmarks.linearise(g, bearings, ids)[1], f, visual)
    assert np.allclose(found, landmarks.linearise(f, bearings, ids)[0], atol=1e-6)


def test_the_covariance_fits_the_errors_of_a_hobby_rig():
    """The velocity's NEES is 3 for a filter that is consistent. Its errors last for seconds."""
    scores = []
    for seed in range(3):
        simulation, items = synthetic("hobby", seed=seed)
        egomotion = Egomotion(Parameters())
        for item in (item for item in items if not isinstance(item, Calibration)):
            if egomotion.add(item) and item.stamp > START + 8 * SECOND:
                f = egomotion.filter
                t = (egomotion.inputs.stamp(f.time) - START) / SECOND
                error = f.x[state.VELOCITY] - simulation.flight.position(t, 1)
                scores.append(error @ np.linalg.solve(f.P[state.VELOCITY, state.VELOCITY], error))
    assert 1.5 < np.mean(scores) < 6.0


@pytest.mark.parametrize("stretch", [0.0, 1.0], ids=["scaling", "a longer lens"])
def test_what_bearings_cannot_see_stays_so_after_a_correction(stretch):
    f, rng = flying(3), np.random.default_rng(3)
    y = unit(rng.normal((0, 0, 1), 0.3, (4, 3)))
    f.add_landmarks(y, rng.uniform(0.01, 0.03, 4), np.zeros((12, 1)), np.zeros((4, 3, 3)))
    f.has_parallax = f.lens_is_guessed = True
    axis, vectors = f.keyframes.R[-1, :, 2], f.world_vectors()

    def unseen():
        N = np.zeros(len(f.P))
        world = np.array([f.x[state.VELOCITY], f.x[state.POSITION], *f.keyframes.p])
        N[vectors], N[state.LENS.start] = world - stretch * np.outer(world @ axis, axis), stretch
        each = N[f.first_landmark :].reshape(4, 3)
        each[:, :2] = stretch * lens.jacobian(f.bearings, tangents(f.bearings))[..., 0]
        each[:, 2] = -f.inverse_ranges * (1.0 - stretch * f.bearings[:, 2] ** 2)
        return N

    before, error = unseen(), np.zeros(len(f.P))
    error[vectors] = rng.normal(0, 0.1, vectors.shape)
    error[f.first_landmark :] = rng.normal(0, 1e-3, 12)
    f.P = np.outer(before, before)
    f.correct(error)
    carried = f.P @ before / np.sqrt(before @ f.P @ before)
    assert np.allclose(carried, unseen(), atol=2e-5) and not np.allclose(
        before, unseen(), atol=1e-3
    )

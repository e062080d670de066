"""One test for each lemma of the paper, over seeded random elements."""

import numpy as np
import pytest

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import dot, norm, unit
from vslam_observer_ros.observer import corrections
from vslam_observer_ros.observer.group import Element, Tangent
from vslam_observer_ros.observer.system import (
    Configuration,
    integrated_lift,
    lift,
    output,
    rho,
    upsilon,
)

N = 7


@pytest.fixture(params=range(12))
def rng(request):
    return np.random.default_rng(request.param)


def tangent(rng):
    return Tangent(rng.normal(size=6), 0.7 * rng.normal(size=(N, 3)), 0.5 * rng.normal(size=N))


def element(rng):
    return tangent(rng).exp()


def configuration(rng):
    return Configuration(se3.exp(rng.normal(size=6)), 5 * rng.normal(size=(N, 3)))


def same(a, b):
    return all(np.allclose(x, y) for x, y in zip(vars(a).values(), vars(b).values(), strict=True))


def test_group_axioms(rng):
    X, Y, Z, identity = element(rng), element(rng), element(rng), Element.identity(N)
    product = X @ Y
    assert np.allclose(product.Q @ product.Q.swapaxes(1, 2), np.eye(3))
    assert (product.a > 0).all()
    assert same(product @ Z, X @ (Y @ Z))
    assert same(X @ identity, X) and same(identity @ X, X)
    assert same(X @ X.inverse(), identity) and same(X.inverse() @ X, identity)


def test_exponential_is_a_one_parameter_subgroup(rng):
    v = tangent(rng)
    assert same(v.exp(0.3) @ v.exp(0.9), v.exp(1.2))
    assert np.allclose((v.exp(1e-7).Q - np.eye(3)) / 1e-7, so3.skew(v.W), atol=1e-5)


def test_upsilon_and_rho_are_right_actions(rng):
    X, Y, xi = element(rng), element(rng), configuration(rng)
    assert same(upsilon(Element.identity(N), xi), xi)
    assert same(upsilon(Y, upsilon(X, xi)), upsilon(X @ Y, xi))
    y = output(xi)
    assert np.allclose(rho(Element.identity(N), y), y)
    assert np.allclose(rho(Y, rho(X, y)), rho(X @ Y, y))


def test_output_is_equivariant(rng):
    X, xi = element(rng), configuration(rng)
    assert np.allclose(output(upsilon(X, xi)), rho(X, output(xi)))
    assert np.allclose(corrections.output_error(X, rho(X, output(xi))), output(xi))


def test_lift_leaves_landmarks_still_to_first_order(rng):
    xi, U = configuration(rng), rng.normal(size=6)
    speeds = []
    for dt in (1e-2, 1e-3, 1e-4):
        moved = upsilon(lift(xi.q, U).exp(dt), xi)
        assert np.allclose(moved.P, xi.P @ se3.exp(U * dt))
        speeds.append(np.abs(moved.p - xi.p).max() / dt)
    assert speeds[2] < 0.11 * speeds[1] < 0.013 * speeds[0]


def test_integrated_lift_is_exact(rng):
    xi, T = configuration(rng), se3.exp(rng.normal(size=6))
    assert same(upsilon(integrated_lift(xi.q, T), xi), Configuration(xi.P @ T, xi.p))


def correct(X, origin, truth, U, k, alpha, least):
    d, q = corrections.output_error(X, output(truth)), upsilon(X, origin).q
    beta = corrections.barrier(norm(q), least, 1e-3)
    terms = corrections.landmark_corrections(
        d, output(origin), X.Q @ U[3:], norm(q), k, alpha, beta
    )
    return d, q, beta, terms


def test_storage_falls_at_the_rate_of_the_paper(rng):
    X, origin, truth, U = element(rng), configuration(rng), configuration(rng), rng.normal(size=6)
    k, alpha, least, y0 = rng.uniform(1, 5, N), rng.uniform(1, 50, N), 8.0, output(origin)
    d, q, beta, terms = correct(X, origin, truth, U, k, alpha, least)
    assert beta.any()
    correction = Tangent(rng.normal(size=6), *terms)  # Δ may be anything

    def storage(t):
        X_t = correction.exp(-t) @ X @ lift(q, U).exp(t)
        truth_t = Configuration(truth.P @ se3.exp(U * t), truth.p)
        d_t = corrections.output_error(X_t, output(truth_t))
        return corrections.storage(d_t, y0, norm(truth_t.q), norm(upsilon(X_t, origin).q), alpha)

    r, c = norm(truth.q), dot(d, y0)
    expected = -k * r * (1 - c) / (1 + c) + (norm(q) - r) * beta
    assert np.allclose((storage(1e-8) - storage(-1e-8)) / 2e-8, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("along_ray", [1.0, 0.01])
def test_pose_correction_is_the_least_squares_solution(rng, along_ray):
    X, origin, v, kappa = element(rng), configuration(rng), tangent(rng), rng.uniform(0.1, 2, N)
    estimate = upsilon(X, origin)
    y = output(estimate)

    def map_velocity(delta):
        step = Tangent(se3.adjoint(X.A) @ delta, v.W, v.w)
        ahead, behind = (upsilon(step.exp(t) @ X, origin).p for t in (-1e-6, 1e-6))
        velocity = (ahead - behind) @ estimate.P[:3, :3] / 2e-6
        velocity -= (1 - np.sqrt(along_ray)) * y * dot(y, velocity)[:, None]
        return (np.sqrt(kappa)[:, None] * velocity).ravel()

    still = map_velocity(np.zeros(6))
    J = np.column_stack([map_velocity(axis) - still for axis in np.eye(6)])
    moves = corrections.landmark_velocity(X, estimate.q, v.W, v.w)
    found = corrections.rigid_fit(estimate.q, moves, kappa, along_ray)
    assert np.allclose(found, np.linalg.lstsq(J, -still, rcond=None)[0], atol=1e-5)


@pytest.mark.parametrize(
    "q",
    [
        np.zeros((0, 3)),
        [[1, 2, 30]],
        [[1, 2, 30], [1, 2, 30]],
        [[k, 0, 30] for k in range(5)],
        [[0, 0, k] for k in (5, 9, 40)],
    ],
    ids=["none", "one", "coincident", "collinear", "on one ray"],
)
def test_pose_correction_stays_small_with_badly_placed_landmarks(q):
    q = np.array(q, float)
    moves = 0.01 * np.random.default_rng(0).normal(size=q.shape)
    for prior in (None, np.eye(6)):
        assert np.abs(corrections.rigid_fit(q, moves, np.ones(len(q)), prior=prior)).max() < 1.0


@pytest.mark.parametrize("seed", range(3))
def test_converges_from_large_errors(seed):
    rng = np.random.default_rng(seed)
    truth = Configuration(np.eye(4), rng.normal((0, 3, -5), (3, 3, 0), (N, 3)))
    turn = so3.exp(np.radians(100) * unit(np.cross(truth.q, rng.normal(size=(N, 3)))))
    origin = Configuration(
        np.eye(4), (turn @ truth.q[..., None])[..., 0] * np.geomspace(0.2, 4, N)[:, None]
    )
    X, U, time = Element.identity(N), np.array([0, 0, 0.5, 1.5, 0, 0]), 0.0
    while time < 80:
        Gamma, gamma = correct(X, origin, truth, U, 5.0, 300.0, 1.0)[3]
        dt = 0.03 / max(1.0, np.abs(gamma).max(), np.abs(Gamma).max())  # it is stiff at first
        T, time = se3.exp(U * dt), time + dt
        X = Tangent(np.zeros(6), Gamma, gamma).exp(-dt) @ X
        X = X @ integrated_lift(upsilon(X, origin).q, T)
        truth = Configuration(truth.P @ T, truth.p)
    assert (norm(upsilon(X, origin).q - truth.q) < 0.01 * norm(truth.q)).all()

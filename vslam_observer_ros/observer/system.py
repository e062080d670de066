"""The SLAM system and its symmetry (paper, sections 3 and 4). Labels are the paper's own."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, dot, norm, transpose, unit
from vslam_observer_ros.observer.group import Element, Tangent


@dataclass
class Configuration:
    """ξ = (P, pᵢ): the camera's pose (4, 4) and the landmarks (n, 3), in one reference frame."""

    P: Array
    p: Array

    @property
    def q(self) -> Array:
        """The landmarks in the camera: qᵢ = R_Pᵀ (pᵢ - x_P)."""
        return (self.p - self.P[:3, 3]) @ self.P[:3, :3]


def output(xi: Configuration) -> Array:
    """h(ξ), the bearings (eq:output_function_h)."""
    return unit(xi.q)


def rho(X: Element, y: Array) -> Array:
    """The action ρ on bearings (eq:group_action_rho)."""
    return apply(transpose(X.Q), y)


def upsilon_in_camera(X: Element, q: Array) -> Array:
    """What Υ does to the landmarks as the camera sees them: qᵢ becomes Qᵢᵀ qᵢ / aᵢ."""
    return rho(X, q) / X.a[:, None]


def upsilon(X: Element, xi: Configuration) -> Configuration:
    """The action Υ on configurations (eq:group_action_upsilon)."""
    P = xi.P @ X.A
    return Configuration(P, se3.transform(P, upsilon_in_camera(X, xi.q)))


def lift(q: Array, U: Array) -> Tangent:
    """Λ(ξ, U), which depends on ξ only through q (eq:velocity_lift)."""
    Omega, V = U[:3], U[3:]
    r2 = dot(q, q)
    return Tangent(U, Omega + cross(q, V) / r2[:, None], q @ V / r2)


def integrated_lift(q: Array, T: Array) -> Element:
    """The element that moves the camera by T and leaves every landmark exactly where it is.

    It agrees with exp(Λ dt) to first order, without the error that grows with the step.
    """
    R, moved = T[:3, :3], q - T[:3, 3]
    r, r_moved = norm(q), norm(moved)
    Q = so3.between(moved / r_moved[:, None], q / r[:, None])
    return Element(T, np.dot(Q.reshape(-1, 3), R).reshape(Q.shape), r / r_moved)

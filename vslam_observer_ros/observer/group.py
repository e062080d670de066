"""The group VSLAM_n(3) = SE(3) x (SO(3) x MR(1))ⁿ and its algebra (paper, section 4.1)."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, transpose


@dataclass
class Element:
    """X = (A, (Q, a)ᵢ), with shapes (4, 4), (n, 3, 3) and (n,)."""

    A: Array
    Q: Array
    a: Array

    @classmethod
    def identity(cls, n: int) -> "Element":
        """The identity of VSLAM_n(3)."""
        return cls(np.eye(4), np.tile(so3.I3, (n, 1, 1)), np.ones(n))

    def __matmul__(self, other: "Element") -> "Element":
        return Element(self.A @ other.A, self.Q @ other.Q, self.a * other.a)

    def inverse(self) -> "Element":
        """X⁻¹."""
        return Element(se3.inverse(self.A), transpose(self.Q), 1.0 / self.a)


@dataclass
class Tangent:
    """An element (U, (W, w)ᵢ) of the algebra as vectors, with shapes (6,), (n, 3) and (n,)."""

    U: Array
    W: Array
    w: Array

    def exp(self, t: float = 1.0) -> Element:
        """The exponential of t times this."""
        return Element(se3.exp(t * self.U), so3.exp(t * self.W), np.exp(t * self.w))

"""Vector operations over leading batch axes, cheaper than NumPy's general ones on small arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_ONES = np.ones(3)
_NEXT = np.array([1, 2, 0])


def dot(a: Array, b: Array) -> Array:
    """Inner products of (..., 3) vectors."""
    return (a * b) @ _ONES


def norm(a: Array) -> Array:
    """Lengths of (..., 3) vectors."""
    return np.sqrt((a * a) @ _ONES)


def unit(a: Array) -> Array:
    """(..., 3) vectors scaled to length one; zero stays zero."""
    return a / (norm(a) + 1e-300)[..., None]


def cross(a: Array, b: Array) -> Array:
    """Cross products of (..., 3) vectors."""
    return (a * b.take(_NEXT, -1) - a.take(_NEXT, -1) * b).take(_NEXT, -1)


def apply(M: Array, v: Array) -> Array:
    """Matrices (..., m, n) times vectors (..., n)."""
    return np.einsum("...ij,...j->...i", M, v)


def transpose(M: Array) -> Array:
    """Each matrix of a batch, transposed."""
    return M.swapaxes(-1, -2)


def median(values: Array) -> float:
    """The upper median of a flat array that is not empty."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


def tangents(y: Array) -> Array:
    """Orthonormal rows (..., 2, 3) across unit vectors y, smooth everywhere but at -z."""
    lifted = y.copy()
    lifted[..., 2] += 1.0 + 1e-12
    return np.eye(3)[:2] - (y[..., :2] / lifted[..., 2:])[..., None] * lifted[..., None, :]


def match(ids: Array, sorted_ids: Array) -> tuple[Array, Array]:
    """Indices into both arrays of the ids that they share."""
    if not len(sorted_ids):
        return np.zeros(0, int), np.zeros(0, int)
    place = np.minimum(sorted_ids.searchsorted(ids), len(sorted_ids) - 1)
    found = (sorted_ids[place] == ids).nonzero()[0]
    return found, place[found]

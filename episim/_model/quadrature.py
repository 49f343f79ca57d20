"""Integrals, maxima and roots of many functions at once.

Each row is refined on its own evidence, so its result does not depend on the other rows, to the
bit. SciPy's vector quadrature shares one mesh, which would tie a path to the rest of its sweep.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

# Takes row numbers (n,) and points (n, k); returns the values (n, k).
Family = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TOLERANCE = 1e-12
_PANELS = 16
_MAX_LEVELS = 36
_MAX_INTERVALS = 256  # per row; past this the integrand is noisy, and halving does not help


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. They include the ends, so no kink can hide beside one."""
    polynomial = legendre.Legendre.basis(count - 1)
    x = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    weights = 1 / (count * (count - 1) * polynomial(x) ** 2)
    # Rounded, so that the last bit does not depend on the machine's LAPACK.
    return ((x + 1) / 2).round(14), weights.round(15)


_NODES, _WEIGHTS = _lobatto(9)


def integrate(family: Family, rows: np.ndarray, low: float, high: float) -> np.ndarray:
    """Integrate each of `rows` over [low, high] by adaptive Gauss–Lobatto quadrature."""

    def estimate(owner: np.ndarray, left: np.ndarray, width: float) -> np.ndarray:
        # Stepping just inside the range admits integrable singularities at its ends.
        margin = 1e-15 * (high - low)
        points = np.clip(left[:, None] + width * _NODES, low + margin, high - margin)
        return (family(rows[owner], points) * _WEIGHTS).sum(axis=1) * width

    def by_row(owner: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(owner, values, minlength=len(rows))

    width = (high - low) / _PANELS
    owner = np.repeat(np.arange(len(rows)), _PANELS)
    left = np.tile(low + width * np.arange(_PANELS), len(rows))
    coarse = estimate(owner, left, width)
    result = np.zeros(len(rows))
    for level in range(_MAX_LEVELS):
        width /= 2
        first, second = estimate(owner, left, width), estimate(owner, left + width, width)
        fine = first + second
        allowed = _TOLERANCE * (np.abs(result) + by_row(owner, np.abs(fine)))
        refine = np.abs(fine - coarse) > allowed[owner]
        refine &= (by_row(owner, None) < _MAX_INTERVALS)[owner] & (level < _MAX_LEVELS - 1)
        result += by_row(owner[~refine], fine[~refine])
        if not refine.any():
            break
        owner = np.tile(owner[refine], 2)
        left = np.concatenate([left[refine], left[refine] + width])
        coarse = np.concatenate([first[refine], second[refine]])
    return result


def maximise(family: Family, rows: np.ndarray, low: float, high: float) -> np.ndarray:
    """Find the maximum of each of `rows` on a grid, then zoom in on it."""
    left, right = np.full(len(rows), float(low)), np.full(len(rows), float(high))
    for count in (513, *[17] * 8):
        points = np.linspace(left, right, count, axis=1)
        values = family(rows, points)
        best, every = values.argmax(axis=1), np.arange(len(rows))
        left = points[every, np.maximum(best - 1, 0)]
        right = points[every, np.minimum(best + 1, count - 1)]
    return values.max(axis=1)


def bisect(family: Family, rows: np.ndarray, low: float, high: float) -> np.ndarray:
    """Find where each of `rows` changes sign; NaN if its ends have the same."""
    ends = np.tile([float(low), float(high)], (len(rows), 1))
    signs = np.sign(family(rows, ends))
    for _ in range(80):
        middle = ends.mean(axis=1, keepdims=True)
        is_past = np.sign(family(rows, middle)) != signs[:, :1]
        ends = np.where(is_past == [False, True], middle, ends)
    return np.where(signs.prod(axis=1) < 0, ends.mean(axis=1), np.nan)

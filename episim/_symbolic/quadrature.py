"""Integrals, maxima and roots of many functions at once.

Each row is refined on its own evidence, so its result does not depend on the other rows, to the
bit. SciPy's vector quadrature shares one mesh, which would tie a path to the rest of its sweep.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from episim._symbolic.pieces import Pieces, counted_up

# Takes row numbers (n,) and points (n, k); returns the values (n, k).
Family = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TOLERANCE = 1e-12
_DIVERGENCE = 1e-5  # a larger share left in doubt at the finest level means a pole
_PANELS = 16
SAMPLES = 256  # about as many points as the first two levels have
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


def integrate(
    family: Family, rows: np.ndarray, pieces: Pieces, low: float, high: float
) -> np.ndarray:
    """Integrate each of `rows` over [low, high] by adaptive Gauss–Lobatto quadrature.

    The integrand is smooth on each of `pieces`. An integral that does not converge is NaN.
    """
    # Stepping just inside a piece admits jumps and integrable singularities at its ends.
    margin = 1e-15 * (high - low)

    def estimate(piece: np.ndarray, left: np.ndarray, width: np.ndarray) -> np.ndarray:
        inner = pieces.left[piece, None] + margin, pieces.right[piece, None] - margin
        points = np.clip(left[:, None] + width[:, None] * _NODES, *inner)
        return (family(rows[pieces.row[piece]], points) * _WEIGHTS).sum(axis=1) * width

    def by_row(piece: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(pieces.row[piece], values, minlength=len(rows))

    lengths = pieces.right - pieces.left
    panels = np.ceil(_PANELS * lengths / (high - low))
    piece, k = counted_up(panels)
    width = (lengths / panels)[piece]
    left = pieces.left[piece] + width * k
    most = _MAX_INTERVALS + 2 * (by_row(piece, None) - _PANELS)
    coarse = estimate(piece, left, width)
    result, size = np.zeros(len(rows)), by_row(piece, np.abs(coarse))
    for level in range(_MAX_LEVELS):
        width, owner = width / 2, pieces.row[piece]
        first, second = estimate(piece, left, width), estimate(piece, left + width, width)
        fine = first + second
        error = np.abs(fine - coarse)
        refine = error > _TOLERANCE * (np.abs(result) + by_row(piece, np.abs(fine)))[owner]
        refine &= (by_row(piece, None) < most)[owner]
        if level == _MAX_LEVELS - 1:
            result[by_row(piece, error) > _DIVERGENCE * size] = np.nan
            refine[:] = False
        result += by_row(piece[~refine], fine[~refine])
        if not refine.any():
            break
        piece, width = np.tile(piece[refine], 2), np.tile(width[refine], 2)
        left = np.concatenate([left[refine], left[refine] + width[: refine.sum()]])
        coarse = np.concatenate([first[refine], second[refine]])
    return result


def maximise(
    family: Family, rows: np.ndarray, pieces: Pieces, low: float, high: float
) -> np.ndarray:
    """Find the maximum of each of `rows` on a grid over each piece, then zoom in on it."""
    parts = np.ceil(_PANELS * (pieces.right - pieces.left) / (high - low))
    piece, k = counted_up(parts)
    width = ((pieces.right - pieces.left) / parts)[piece]
    left, owner = pieces.left[piece] + width * k, pieces.row[piece]
    right, every = left + width, np.arange(len(piece))
    for count in (33, *[17] * 8):
        points = np.linspace(left, right, count, axis=1)
        values = family(rows[owner], points)
        best = values.argmax(axis=1)
        left = points[every, np.maximum(best - 1, 0)]
        right = points[every, np.minimum(best + 1, count - 1)]
    return np.maximum.reduceat(values.max(axis=1), np.searchsorted(owner, np.arange(len(rows))))


def bisect(family: Family, rows: np.ndarray, low: float, high: float) -> np.ndarray:
    """Find where each of `rows` changes sign; NaN if its ends have the same."""
    ends = np.tile([float(low), float(high)], (len(rows), 1))
    signs = np.sign(family(rows, ends))
    for _ in range(80):
        middle = ends.mean(axis=1, keepdims=True)
        is_past = np.sign(family(rows, middle)) != signs[:, :1]
        ends = np.where(is_past == [False, True], middle, ends)
    return np.where(signs.prod(axis=1) < 0, ends.mean(axis=1), np.nan)

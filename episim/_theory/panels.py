"""A diffusion's speed measure within short intervals, by Gauss–Lobatto quadrature.

The potential is ∫ 2·mean/variance dy, and the density is exp(potential)/variance.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from episim._symbolic.expression import Expr
from episim._theory.process import Columns, Line, evaluate_at

_DEGREE = 16
_EPSILON = np.finfo(float).eps
# The nodes include the ends, so that no jump in a coefficient can hide beside one.
_X = np.r_[-1, np.sort(legendre.Legendre.basis(_DEGREE).deriv().roots().real), 1]
_SERIES = np.linalg.inv(legendre.legvander(_X, _DEGREE))
_FROM_LEFT = legendre.legval(_X, legendre.legint(_SERIES, lbnd=-1)).T / 2
_WEIGHTS = _FROM_LEFT[-1]
_FROM_RIGHT = -_FROM_LEFT[::-1, ::-1]


class Panels(NamedTuple):
    """Intervals and their integrals.

    `mass`, `moment`, `magnitude` and their errors are in units of exp(`level` + the potential at
    the higher end). Measured from the lower end, a steep panel would lose all its digits.
    """

    left: np.ndarray
    right: np.ndarray
    rise: np.ndarray  # of the potential
    rise_error: np.ndarray
    least_rise: np.ndarray  # if the least slope held throughout
    most_rise: np.ndarray
    rounding: np.ndarray  # the relative error that no finer mesh removes
    level: np.ndarray
    hidden: np.ndarray  # how far a peak of the potential between two nodes may exceed them
    mass: np.ndarray
    mass_error: np.ndarray
    moment: np.ndarray  # ∫ body·density
    magnitude: np.ndarray  # ∫ |body|·density
    moment_error: np.ndarray  # infinite if the body overflows in a part of the panel


def _nodes(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    y = left + (right - left) * (_X[:, None] + 1) / 2
    # Just inside, so that a coefficient that jumps at an end is taken from this side.
    for k, end, other in ((0, left, right), (-1, right, left)):
        shift = np.minimum(4 * _EPSILON * np.abs(end) + 1e-80, np.abs(other - end) / 128)
        y[k] = end + np.sign(other - end) * shift
    return y


def _error(table: np.ndarray) -> np.ndarray:
    """Return the size of the last Legendre coefficients."""
    return np.abs(_SERIES[-2:] @ table).sum(axis=0)


def rise(
    line: Line, values: Columns, sets: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Return the change of the potential from `start` to `end`."""
    ratio = evaluate_at([line.mean / line.variance], values, sets, _nodes(start, end))[0]
    return 2 * (end - start) * (_WEIGHTS @ ratio)


def integrate(
    line: Line, body: Expr, values: Columns, sets: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Panels:
    """Integrate over each interval, with the parameters of its entry in `sets`."""
    width = right - left
    bodies = [line.mean / line.variance, line.variance, body]
    slope, variance, height = evaluate_at(bodies, values, sets, _nodes(left, right))
    slope *= 2 * width
    change, least, most = _WEIGHTS @ slope, slope.min(axis=0), slope.max(axis=0)
    steepest, turns = np.maximum(most, -least), (least < 0) & (most > 0)

    potential = np.where(change > 0, _FROM_RIGHT @ slope, _FROM_LEFT @ slope)
    log_density = np.minimum(potential, np.where(turns, np.inf, 0)) - np.log(variance)
    top = log_density.max(axis=0)
    density = np.exp(np.maximum(log_density - top, -200))  # exp is slow where it underflows
    weighted, is_infinite = density * height, np.isinf(height)
    # Each node is misplaced by a rounding error, over which the integrands change.
    blur = _EPSILON * np.maximum(np.abs(left), np.abs(right)) / width
    return Panels(
        left,
        right,
        rise=change,
        rise_error=_error(slope),
        least_rise=least,
        most_rise=most,
        rounding=4 * (blur * (most - least + 1) + _EPSILON * steepest),
        level=top + np.log(width),
        hidden=np.where(turns & (steepest > 10), steepest / 10, 0),  # nodes are ≤ 1/10 apart
        mass=_WEIGHTS @ density,
        mass_error=_error(density),
        moment=_WEIGHTS @ weighted,
        magnitude=_WEIGHTS @ np.abs(weighted),
        moment_error=np.where(is_infinite.any(0) & ~is_infinite.all(0), np.inf, _error(weighted)),
    )

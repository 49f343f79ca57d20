"""How large each state is in the user's units, so that no tolerance need depend on those."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from episim._model.equations import Equations
from episim._symbolic.calculus import derivative, magnitude
from episim._symbolic.enclosure import Enclosure, Interval
from episim._symbolic.evaluate import evaluate_all
from episim._symbolic.expression import REGIME, TIME, ZERO, Expr, total

Columns = Mapping[str, np.ndarray]


def peak_magnitudes(
    bodies: Iterable[Expr], equations: Equations, scope: Mapping[str, Any]
) -> np.ndarray:
    """Bound |body| over all regimes and later times, or failing that take it at the start."""
    bodies = list(bodies)
    at_start = {**scope, TIME: equations.start, REGIME: float(equations.initial_regime)}
    values = np.abs(evaluate_all(bodies, at_start))
    if not any(body.uses([TIME, REGIME]) for body in bodies):
        return values
    always = {
        TIME: Interval(equations.start, np.inf),
        REGIME: Interval(0, equations.regime_count - 1),
    }
    bounds = Enclosure(bodies)({**scope, **always}).greatest_size
    return np.where(np.isfinite(bounds), bounds, values)


def bounds_of(equations: Equations, values: Columns) -> Interval:
    """Return the bounds, along (state, set)."""
    return Interval(evaluate_all(equations.lower, values), evaluate_all(equations.upper, values))


@functools.lru_cache(maxsize=64)
def _rates_and_inflows(equations: Equations) -> list[Expr]:
    """List each state's own rate, its inflow, its variance rate and its impulses."""
    rates, inflows, variances, impulses = [], [], [], []
    for i, state in enumerate(equations.states):
        jumps = [source.rate * source.typical_effect[i] for source in equations.jumps]
        rates.append(magnitude(derivative(equations.drift[i], state)))
        inflows.append(total(map(magnitude, [equations.drift[i], *jumps])))
        variances.append(total(column[i] * column[i] for column in equations.diffusion.values()))
        impulses.append(total(magnitude(train.effect[i]) for train in equations.impulses))
    return [*rates, *inflows, *variances, *impulses]


def _positive_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def typical_sizes(equations: Equations, values: Columns) -> np.ndarray:
    """Return a positive size along (state, set), which changes with the state's unit as it does.

    It is the initial value if that is not zero. Otherwise it comes from the bounds, from what
    flows in, or from how much of the state it takes to matter.
    """
    low, high = bounds_of(equations, values)
    sizes = _positive_or_nan(np.abs([values[state] for state in equations.states]))
    sizes = np.where(np.isnan(sizes), _positive_or_nan((high - low) / 10), sizes)
    with np.errstate(all="ignore"):
        while np.isnan(sizes).any():
            scope = {**values, **dict(zip(equations.states, np.nan_to_num(sizes), strict=True))}
            found = peak_magnitudes(_rates_and_inflows(equations), equations, scope)
            own, inflow, variance, impulse = np.split(np.nan_to_num(found, posinf=0), 4)
            fastest = np.nan_to_num(_positive_or_nan(own.max(axis=0)), nan=1)
            rate = np.where(own > 0, own, fastest)
            guess = _positive_or_nan(inflow / rate + np.sqrt(variance / rate) + impulse)
            is_stuck = np.isnan(np.where(np.isnan(sizes), guess, np.nan)).all(axis=0)
            if (is_stuck & np.isnan(sizes).any(axis=0)).any():
                guess = np.where(is_stuck, _size_that_matters(equations, scope, sizes, rate), guess)
            sizes = np.where(np.isnan(sizes), guess, sizes)
    return sizes


def _size_that_matters(
    equations: Equations, scope: Mapping[str, Any], sizes: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Find how much of a state moves another at that one's own rate, or bends its own drift."""
    guesses = []
    for i, state in enumerate(equations.states):
        slopes = [derivative(f, state) for f in equations.drift]
        bend = derivative(slopes[i], state)
        slopes[i] = ZERO
        *effects, bend_size = peak_magnitudes([*slopes, bend], equations, scope)
        candidates = _positive_or_nan(np.vstack([sizes * rate / effects, rate[i] / bend_size]))
        guesses.append(np.fmin.reduce(candidates))
    found = np.where(np.isnan(sizes), guesses, np.nan)
    # Equations that are linear in a state give it no size, and work with any.
    is_first_unknown = np.isnan(sizes) & (np.isnan(sizes).cumsum(axis=0) == 1)
    return np.where(np.isnan(found).all(axis=0) & is_first_unknown, 1, found)


def typical_state(equations: Equations, values: Columns) -> dict[str, np.ndarray]:
    """Return the initial state, moved well inside the bounds wherever it is on one or not set."""
    low, high = bounds_of(equations, values)
    start = np.nan_to_num([values[state] for state in equations.states])
    is_inside = (start > low) & (start < high) & (start != 0)
    if not is_inside.all():
        # Each state gets a share of its own, so that no difference of two is zero by accident.
        shares = 0.0731 / (1 + 0.1 * np.arange(len(start)))[:, None]
        inward = shares * np.minimum(typical_sizes(equations, values), high - low)
        moved = np.where(start < high, np.maximum(start, low) + inward, high - inward)
        start = np.where(is_inside, start, np.where(moved < high, moved, high - inward))
    return dict(zip(equations.states, start, strict=True))

"""Where a noise-free system ends up: at rest, on a cycle, or nowhere."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from episim._symbolic.evaluate import distinct_rows
from episim._symbolic.expression import ZERO, substitute
from episim._theory.field import (
    NEUTRAL,
    Field,
    eigenvalues,
    rescaled,
    solve_each,
    spectral_radius,
)

Slope = Callable[[float, np.ndarray], np.ndarray]

BATCH = 512  # parameter sets that one solver follows together

_EXPLICIT_STEPS, _MOST_STEPS = 200, 6000
_ROUNDS = 32  # each four times as long as the one before
_UNBOUNDED = 1e18  # times a state's typical size


class Course(NamedTuple):
    """Where a solver stopped, along (row, state), and the largest sizes on the way."""

    end: np.ndarray
    peak: np.ndarray
    steps: int
    is_finished: bool


def follow(
    slope: Slope,
    start: np.ndarray,
    least: np.ndarray,
    tolerance: float,
    most_steps: int,
) -> Course:
    """Solve many small systems dx/ds = slope(s, x) together, from s = 0 to 1.

    The error is `tolerance` relative to each value, or to `least` where that is larger.
    """
    from scipy.integrate import DOP853, LSODA

    def flat_slope(s: float, y: np.ndarray) -> np.ndarray:
        return (slope(s, y.reshape(start.shape) * least) / least).ravel()

    options, width = {"rtol": tolerance, "atol": tolerance}, start.shape[1] - 1
    peak, steps = np.abs(start / least).ravel(), 0
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a failure shows in the solver's status
        solver = DOP853(flat_slope, 0, (start / least).ravel(), 1, first_step=1, **options)
        while solver.status == "running" and steps < most_steps:
            if steps == _EXPLICIT_STEPS:  # so many steps suggest a stiff system
                solver = LSODA(
                    flat_slope, solver.t, solver.y, 1, lband=width, uband=width, **options
                )
            solver.step()
            peak, steps = np.fmax(peak, np.abs(solver.y)), steps + 1
    end, peak = (y.reshape(start.shape) * least for y in (solver.y, peak))
    return Course(end, peak, steps, solver.status == "finished")


class Outcome(NamedTuple):
    """What became of each set. One that neither rests nor is bounded has no attractor."""

    state: np.ndarray
    peak: np.ndarray
    rests: np.ndarray
    is_bounded: np.ndarray


def _nearest_rest(field: Field, x: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Take long implicit steps, which unlike Newton's method keep conserved totals."""
    start, identity = x, np.eye(x.shape[-1])
    for _ in range(12):
        slope = rescaled(field.slope(x), peak)
        rates = np.abs(eigenvalues(slope))
        is_neutral = rates <= NEUTRAL * rates.max(axis=-1, keepdims=True)
        slowest = np.where(is_neutral, np.inf, rates).min(axis=-1)
        damping = np.where(is_neutral.any(axis=-1), np.nan_to_num(slowest / 1000, posinf=1), 0)
        x = x + peak * solve_each(damping[:, None, None] * identity - slope, field(x) / peak)
        x = field.with_zeros(
            x, (np.abs(x) <= 1e-9 * peak) & (np.abs(x) <= np.abs(start) / 10 + (start == 0) * peak)
        )
        if (field.is_balanced(x) | np.isnan(x)).all():
            break
    return x


def _attracts(field: Field, x: np.ndarray, is_absent: np.ndarray) -> np.ndarray:
    """Mask the points of rest within the bounds that no small change leads away from."""
    slope = np.where(is_absent[:, :, None] | is_absent[:, None, :], 0, field.slope(x))
    spectrum = eigenvalues(slope)
    least = NEUTRAL * np.abs(spectrum).max(axis=-1, keepdims=True)
    is_stable = (spectrum.real < -least) | (np.abs(spectrum) <= least)
    slack = 1e-12 * np.abs(x)
    inside = (x >= field.lower - slack) & (x <= field.upper + slack)
    return (is_stable & inside & field.is_balanced(x)).all(axis=-1)


def settle(field: Field, start: np.ndarray, tolerance: float = 1e-10) -> Outcome:
    """Follow the flow from `start`, along (set, state), to its end."""
    size = len(start)
    peak = np.maximum(field.sizes, np.abs(start))
    outcome = Outcome(start.copy(), peak, np.ones(size, bool), np.ones(size, bool))
    if not field.states:
        return outcome
    pending = np.arange(size)
    with np.errstate(all="ignore"):
        if field.is_affine:  # then a stable point attracts from everywhere
            x = _nearest_rest(field, start, peak)
            rests = _attracts(field, x, np.zeros(x.shape, bool))
            outcome.state[rests] = np.clip(x, field.lower, field.upper)[rests]
            pending = np.flatnonzero(~rests)
        if pending.size:
            _, position = distinct_rows(np.column_stack([start, field.table])[pending])
            distinct = pending[np.unique(position, return_index=True)[1]]
            batches = np.array_split(distinct, -(-len(distinct) // BATCH))
            parts = [
                _settle_by_flow(field.take(sets), start[sets].tobytes(), tolerance)
                for sets in batches
            ]
            for whole, found in zip(outcome, zip(*parts, strict=True), strict=True):
                whole[pending] = np.concatenate(found)[position]
    return outcome


def _least_sizes(field: Field, peak: np.ndarray) -> np.ndarray:
    """Return the size down to which each state is followed.

    A population that only multiplies can come back from a very deep trough.
    """
    pairs = zip(field.rows, field.states, strict=True)
    multiplies = [substitute(row, {state: ZERO}) is ZERO for row, state in pairs]
    return peak * np.where(multiplies, 1e-30, 1e-6)


def _slope_over(duration: np.ndarray, field: Field, peak: np.ndarray) -> Slope:
    def slope(s: float, x: np.ndarray) -> np.ndarray:
        # Slowing down far above the sizes so far changes no orbit, and tames an explosion.
        slowing = 1 + (np.abs(x) / peak).max(axis=-1, keepdims=True) ** 2 * 1e-12
        drift = np.nan_to_num(field(np.clip(x, field.lower, field.upper)), posinf=0, neginf=0)
        return drift * duration[:, None] / slowing

    return slope


@functools.lru_cache(maxsize=32)
def _settle_by_flow(field: Field, packed_start: bytes, tolerance: float) -> Outcome:
    start = np.frombuffer(packed_start).reshape(field.sizes.shape)
    x, peak = start.copy(), np.maximum(field.sizes, np.abs(start))
    rests, is_bounded = (field(x) == 0).all(axis=-1), np.ones(len(x), bool)
    duration = np.nan_to_num(4 / spectral_radius(field.slope(x)), nan=1, posinf=1)
    steps_left = _MOST_STEPS
    for _ in range(_ROUNDS):
        sets = np.flatnonzero(~rests & is_bounded)
        if not sets.size or steps_left <= 0:
            return Outcome(x, peak, rests, is_bounded)
        some = field.take(sets)

        slope = _slope_over(duration[sets], some, peak[sets])
        course = follow(slope, x[sets], _least_sizes(some, peak[sets]), tolerance, steps_left)
        x[sets], peak[sets] = course.end, np.maximum(peak[sets], course.peak)
        margin = 1e-6 * peak[sets]
        is_inside = (x[sets] >= some.lower - margin) & (x[sets] <= some.upper + margin)
        is_bounded[sets] = (is_inside & (np.abs(x[sets]) < _UNBOUNDED * some.sizes)).all(axis=-1)
        x[sets] = np.clip(x[sets], some.lower, some.upper)

        rest = _nearest_rest(some, x[sets], peak[sets])
        is_near = np.abs(rest - x[sets]) <= np.where(rest == 0, margin, 1e-3 * np.abs(rest))
        is_absent = (start[sets] == 0) & (x[sets] == 0)
        arrived = is_near.all(axis=-1) & _attracts(some, rest, is_absent) & is_bounded[sets]
        x[sets[arrived]] = np.clip(rest, some.lower, some.upper)[arrived]
        rests[sets[arrived]] = True
        duration, steps_left = 4 * duration, steps_left - course.steps
    return Outcome(x, peak, rests, rests)  # the others still drift, after all that time


def _section(x: np.ndarray, motion: np.ndarray, peak: np.ndarray) -> Callable[..., float]:
    """Return the event of crossing a level, as the fastest state has just done."""
    fastest = np.abs(motion / peak).argmax()
    level = x[fastest] - 1e-6 * motion[fastest]

    def section(time: float, y: np.ndarray) -> float:
        return y[fastest] - level

    section.direction = np.sign(motion[fastest])  # type: ignore[attr-defined]
    return section


@functools.lru_cache(maxsize=1024)
def find_cycle(field: Field, point: tuple[float, ...]) -> tuple[np.ndarray, float]:
    """Return a point of the cycle that one set has reached, and its period; NaN if it has none."""
    from scipy.integrate import solve_ivp

    x, peak = np.array(point), np.maximum(np.abs(point), field.sizes[0])

    def slope(time: float, y: np.ndarray) -> np.ndarray:
        return field(np.clip(y[None], field.lower, field.upper))[0]

    span = 40 / max(spectral_radius(field.slope(x[None]))[0], np.abs(slope(0, x) / peak).max())
    least, calls = _least_sizes(field, peak), 0
    while calls < 60_000 and np.isfinite(span):
        section = _section(x, slope(0, x) * span, peak)
        solved = solve_ivp(
            slope, (0, span), x, "LSODA", events=section, rtol=1e-11, atol=1e-11 * least
        )
        if not solved.success:
            break
        times, points = solved.t_events[0], solved.y_events[0]
        allowed = 1e-7 * np.ptp(solved.y, axis=1) + 1e-10 * peak
        for back in range(2, len(times) + 1):
            if (np.abs(points[-1] - points[-back]) <= allowed).all():
                return points[-1], times[-1] - times[-back]
        x, calls = solved.y[:, -1], calls + solved.nfev
        span *= 2 if len(times) < 10 else 1
    return x, np.nan

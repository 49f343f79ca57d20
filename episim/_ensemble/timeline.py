"""The saved times and the step of a run."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from episim._engine.block import Schedule
from episim._engine.step_size import round_down
from episim._errors import EpisimError
from episim._model import fields

MAX_TIMES = 50_000_001
MAX_STEPS = 10**10
DEFAULT_INTERVALS, FEWEST_INTERVALS = 1000, 100


def _multiples(start: float, spacing: float, count: int) -> np.ndarray:
    """Return even times as a person would write them: 0.3, not 0.30000000000000004."""
    first, exact = Fraction(repr(start)), Fraction(repr(spacing))
    unit = math.lcm(first.denominator, exact.denominator)
    if (abs(first) + exact * count) * unit < 2**53 and unit < 2**53:
        return (int(first * unit) + np.arange(count + 1.0) * int(exact * unit)) / unit
    return start + np.arange(count + 1.0) * spacing


def duration(start: float, end: float) -> float:
    """Return end − start as a person would write it."""
    return float(Fraction(repr(float(end))) - Fraction(repr(start)))


def _check_count(count: float, mend: str) -> None:
    if count > MAX_TIMES:
        raise EpisimError(f"That saves {count:.3g} times, and the limit is {MAX_TIMES:,}. {mend}")


def requested_times(
    start: float, t_end: float | None, save_every: Any, times: Any
) -> np.ndarray | None:
    """Return the times that the caller asked for, if any."""
    if times is not None and save_every is not None:
        raise EpisimError("Give `times` or `save_every`, not both.")
    if times is not None:
        _check_count(len(times) if hasattr(times, "__len__") else 1, "Give fewer `times`.")
        given = np.atleast_1d(np.array(times))
        if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
            raise EpisimError("Expected a flat list of numbers for `times`.")
        given = given.astype(np.float64)
        if not np.isfinite(given).all() or (np.diff(given) <= 0).any():
            raise EpisimError("`times` must be finite and increasing. Sort them.")
        if given[0] < start:
            raise EpisimError(
                f"`times` begin at {given[0]:.10g}, before the start at {start:.10g}. Give that "
                "time or an earlier one as t_start."
            )
        if t_end is not None and given[-1] > t_end + 1e-12 * abs(t_end):
            raise EpisimError(f"`times` go on to {given[-1]:g}, past t_end. Leave t_end out.")
        return given
    if t_end is None:
        raise EpisimError("This model has no horizon of its own. Give t_end, or `times`.")
    if save_every is None:
        return None
    spacing = fields.positive(save_every, "save_every")
    count = duration(start, t_end) / spacing
    _check_count(count + 1, "Raise save_every or lower t_end.")
    intervals = max(math.ceil(count - 1e-12 * (count + abs(start) / spacing)), 1)
    return np.append(_multiples(start, spacing, intervals - 1), t_end)


def _position(times: Any, dt: float, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole steps before each time, and the share of a step that is left."""
    position = (np.asarray(times) - start) / dt
    nearest = np.rint(position)
    on_grid = np.abs(position - nearest) <= 1e-13 * (nearest + abs(start) / dt)
    steps = np.where(on_grid, nearest, np.floor(position))
    return steps.astype(np.int64), np.where(on_grid, 0.0, position - steps)


def choose_step(accurate: float, start: float, horizon: float, times: np.ndarray | None) -> float:
    """Return a round step up to `accurate` that meets the saved times, if they are even."""
    step = round_down(min(accurate, horizon / FEWEST_INTERVALS))
    if times is None:
        spacing = horizon / DEFAULT_INTERVALS if horizon / step > DEFAULT_INTERVALS else horizon
    else:
        # Times that are even except for the last, as `save_every` gives, count as even.
        even = times[:-1] if len(times) > 2 else times
        spacing = duration(float(even[0]), even[-1]) / (len(even) - 1) if len(even) > 1 else horizon
        spacing = float(f"{spacing:.15g}")
        counts = (even - start) / spacing
        if np.abs(counts - np.rint(counts)).max() > 1e-6:
            return step
    return float(f"{spacing / math.ceil(spacing / step * (1 - 1e-9)):.15g}")


def default_times(start: float, t_end: float, dt: float) -> np.ndarray:
    """Return at most 1001 even times, on the grid of steps where it allows."""
    steps, fraction = _position(t_end, dt, start)
    counts = range(min(int(steps), DEFAULT_INTERVALS), 0, -1)
    intervals = next((count for count in counts if steps % count == 0), 1)
    if fraction or intervals < min(int(steps), FEWEST_INTERVALS):
        intervals = min(max(int(steps), 1), DEFAULT_INTERVALS)
    spacing = float(f"{duration(start, t_end) / intervals:.15g}")
    return np.append(_multiples(start, spacing, intervals - 1), t_end)


def check_steps(start: float, horizon: float, dt: float) -> None:
    """Refuse a run that would never end, or whose steps rounding cannot tell apart."""
    if horizon / dt > MAX_STEPS:
        raise EpisimError(
            f"A run of length {horizon:g} at dt = {dt:g} takes {horizon / dt:.3g} steps, and the "
            f"limit is {MAX_STEPS:.0e}. Lower t_end, raise dt, or look for a rate that is too high."
        )
    if abs(start) / dt > MAX_STEPS:
        raise EpisimError(
            f"t_start = {start:g} is over {MAX_STEPS:.0e} steps of dt = {dt:g} from zero, too far "
            "to tell times apart. Count time from nearer the start."
        )


def make_schedule(times: np.ndarray, dt: float, start: float) -> Schedule:
    """Place the saved times on the grid of steps."""
    return Schedule(dt, *_position(times, dt, start), start)

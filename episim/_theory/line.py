"""Means under the stationary law of a Markov process on the line."""

from collections.abc import Sequence

import numpy as np

from episim._model.equations import JumpSource
from episim._symbolic.expression import ZERO, Expr, substitute, total
from episim._theory.forward import mean_with_jumps
from episim._theory.process import Columns, Line, Y, take
from episim._theory.speed_measure import SpeedMeasure


def line_of_state(
    name: str,
    bounds: tuple[Expr, Expr],
    drift: Expr,
    noises: Sequence[Expr],
    jumps: Sequence[tuple[JumpSource, Expr]] = (),
) -> Line:
    """Write one state's own equation as a process on the line."""
    at = {name: Y}
    mean, sizes = substitute(drift, at), []
    for source, effect in jumps:
        if effect is not ZERO:
            source, size = source._replace(rate=substitute(source.rate, at)), substitute(effect, at)
            if not source.compensated:
                mean += source.rate * source.measure.integrate_by_rule(size)
            sizes.append((source, size))
    variance = substitute(total(noise * noise for noise in noises), at)
    return Line(mean, variance, sizes, bounds, name)


def batches(sets: np.ndarray) -> list[np.ndarray]:
    """Divide parameter sets into groups whose meshes fit in memory."""
    return np.array_split(sets, -(-len(sets) // 256))


def stationary_mean(line: Line, body: Expr, values: Columns) -> np.ndarray:
    """Return the mean of `body` under the stationary law; NaN where it cannot be had."""
    names = sorted({name for j, size in line.jumps for name in (j.rate * size).names} & set(values))
    result = np.full(len(next(iter(values.values()))), np.nan)
    # Jumps that a parameter of 0 switches off are taken out of the formulas.
    is_zero = np.array([values[name] == 0 for name in names], bool).reshape(-1, len(result)).T
    for pattern in np.unique(is_zero, axis=0):
        zeros = {name: ZERO for name, is_off in zip(names, pattern, strict=True) if is_off}
        jumps = [
            (j, size) for j, size in line.jumps if substitute(j.rate * size, zeros) is not ZERO
        ]
        some = line._replace(mean=substitute(line.mean, zeros), jumps=jumps)
        plain = substitute(body, zeros)
        for sets in batches(np.flatnonzero((is_zero == pattern).all(axis=1))):
            if jumps:
                result[sets] = mean_with_jumps(some, plain, take(values, sets))
            else:
                result[sets] = SpeedMeasure(some, take(values, sets), plain).mean
    return result

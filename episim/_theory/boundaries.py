"""The interval in which a diffusion settles, and how it behaves at the ends.

Points where the noise vanishes divide the range. Feller's test says which ends of each part
attract (Karlin and Taylor, "A Second Course in Stochastic Processes", chapter 15).
"""

import enum
from typing import NamedTuple

import numpy as np

from episim._symbolic.expression import Expr
from episim._theory.mesh import clearance, distinct, first_mesh
from episim._theory.process import Columns, Line, evaluate_at

LEAST_DECAY = 1e-9  # a smaller exponent cannot be told from 0


class Fault(enum.IntEnum):
    """Why a parameter set has no result."""

    NONE = 0
    NO_NOISE = enum.auto()
    ABSORBED = enum.auto()
    UNBOUNDED = enum.auto()
    NOT_UNIQUE = enum.auto()
    INACCURATE = enum.auto()
    HEAVY_TAIL = enum.auto()


class Ends(NamedTuple):
    """Ends of intervals, along (..., lower or upper, interval).

    Past the mesh, the mass per unit of `depth` falls as exp(−decay·depth). For a state, depth is
    the logarithm of a distance, so that this is a power law.
    """

    at: np.ndarray
    probes: np.ndarray  # the last point of the mesh, and two further in
    depth: np.ndarray  # at the probes
    stretch: np.ndarray  # |dy/d depth| at the first probe; 0 if the mesh reaches the end
    decay: np.ndarray  # between the first two probes, and between the last two
    reflects: np.ndarray  # a bound at which the noise does not vanish
    stickiness: np.ndarray  # an atom's mass over the density, where the noise stops abruptly
    passes: np.ndarray  # the drift carries the process into the next interval
    fault: np.ndarray


def growth_rate(height: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return d log|height|/d depth between neighbouring probes."""
    return np.log(np.abs(height[:-1] / height[1:])) / (depth[:-1] - depth[1:])


def support(line: Line, body: Expr, values: Columns) -> tuple[np.ndarray, Ends, np.ndarray]:
    """Return each set's mesh over the interval that holds its law, the ends, and its `Fault`."""
    mesh, breaks = first_mesh(line, body, values)
    every = np.arange(len(mesh))
    cuts = _cuts(line, values, breaks)
    mean, variance = evaluate_at([line.mean, line.variance], values, every[:, None], mesh)
    # Far out, formulas overflow or underflow.
    is_usable = (np.abs(mean / variance * mesh) < 1e250) & (variance > 1e-290) & (variance < 1e290)

    sets, part = np.nonzero(~np.isnan(cuts[:, 1:]))
    at = np.stack([cuts[sets, part], cuts[sets, part + 1]])
    is_limit = at == line.limit_values(values)[:, sets]
    margin = np.where(np.isfinite(at), clearance(line, at) * 0.99, 0)
    low, high = (at + margin * [[1], [-1]])[..., None]
    points = np.where(
        is_usable[sets] & (low < mesh[sets]) & (mesh[sets] < high), mesh[sets], np.nan
    )
    last = np.stack([np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)])
    ends = _classify(line, values, sets, at, last, is_limit)

    start = values[line.state][sets] if line.state else np.full(len(sets), np.nan)
    chosen, fault = _settle(ends, sets, start)
    ends = Ends(*(field[..., chosen] for field in ends))
    reached = np.where(ends.stretch == 0, ends.at, np.nan).T
    return distinct(np.hstack([points[chosen], reached])), ends, fault


def _cuts(line: Line, values: Columns, breaks: np.ndarray) -> np.ndarray:
    """Return the limits and, between them, the points that noise cannot carry the process over."""
    low, high = line.limit_values(values)[..., None]
    gap = clearance(line, breaks)
    beside = breaks + np.multiply.outer([[-1, 1], [-16, 16]], gap)
    sets = np.arange(len(breaks))[:, None]
    mean, (near, far) = evaluate_at([line.mean, line.variance], values, sets, beside)
    # The variance falls at least in proportion to the distance, or a formula stops being defined.
    stops = (~(near > far / 12) | np.isnan(mean[0])).any(axis=0)
    stops &= (low < breaks - 16 * gap) & (breaks + 16 * gap < high)
    return distinct(np.hstack([low, distinct(np.where(stops, breaks, np.nan), 16 * gap), high]))


def _classify(
    line: Line,
    values: Columns,
    sets: np.ndarray,
    at: np.ndarray,
    last: np.ndarray,
    is_limit: np.ndarray,
) -> Ends:
    """Measure the powers with which the coefficients approach each end."""
    outward, steps = np.array([[-1], [1]]), np.arange(3)[:, None, None]
    is_window = is_limit & (line.state is None)
    is_point = np.isfinite(at) & ~is_window
    origin = np.where(is_point, at, 0)
    probes = origin + (last - origin) * np.where(is_point, 2.0, 0.5) ** steps
    probes = np.where(is_window, last - outward * steps, probes)
    stretch = np.where(is_window, 1, np.abs(probes - origin))
    depth = np.where(is_window, outward * probes, np.where(is_point, -1, 1) * np.log(stretch))

    mean, variance = evaluate_at([line.mean, line.variance], values, sets, probes)
    climb = outward * 2 * mean / variance * stretch
    climb = (climb[:-1] + climb[1:]) / 2
    decay = growth_rate(variance, depth) - growth_rate(stretch, depth) - climb
    attracts = (climb - growth_rate(stretch, depth))[0] > 1e-6
    is_noisy = is_point & (growth_rate(variance, depth)[0] > -1e-3)
    is_driven = is_point & (growth_rate(mean, depth)[0] > -1e-3)
    is_pushed_out = is_driven & (outward * mean[0] > 0)

    reflects, passes = is_noisy & is_limit, is_pushed_out & ~is_limit
    returns = is_noisy | (is_driven & ~is_pushed_out) | ~attracts
    # A bound at 0 is approached closely enough by the mesh itself.
    is_regular = reflects & (at != 0) & (np.abs(growth_rate(variance, depth)[0]) < 1e-3)
    is_regular &= np.isfinite(evaluate_at([line.mean], values, sets, at)[0])
    is_finite = is_regular | (decay[0] > LEAST_DECAY)
    fault = np.select(
        [np.isnan(last), passes | (returns & is_finite), is_point],
        [Fault.NO_NOISE, Fault.NONE, Fault.ABSORBED],
        Fault.UNBOUNDED,
    )
    stickiness = np.where(is_noisy & ~is_limit, np.abs(variance[0] / (2 * mean[0])), 0)
    stretch = np.where(is_regular, 0, stretch[0])
    return Ends(at, probes, depth, stretch, decay, reflects, stickiness, passes, fault)


def _settle(ends: Ends, sets: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the process from its start, and return each set's last interval and its `Fault`.

    With no start, it is the one interval that has a stationary law.
    """
    reached = ~(start < ends.at[0]) & ~(start > ends.at[1])
    for _ in range(np.bincount(sets).max()):
        reached[:-1] |= (reached & ends.passes[0])[1:]
        reached[1:] |= (reached & ends.passes[1])[:-1]
    fault = np.where(ends.fault[0] != Fault.NONE, *ends.fault)
    keeps = reached & (fault == Fault.NONE) & ~ends.passes.any(axis=0)
    loses = reached & (fault != Fault.NONE)

    first = np.flatnonzero(np.diff(sets, prepend=-1))
    kept = np.add.reduceat(keeps.astype(int), first)
    lost = np.maximum.reduceat(np.where(loses, fault, Fault.NONE), first)
    verdict = np.select(
        [(lost != Fault.NONE) & ((kept == 0) | ~np.isnan(start[first])), kept == 0, kept > 1],
        [lost, Fault.ABSORBED, Fault.NOT_UNIQUE],
        Fault.NONE,
    )
    chosen = np.maximum.reduceat(np.where(keeps, np.arange(len(sets)), 0), first)
    return np.maximum(chosen, first), verdict

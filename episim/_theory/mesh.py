"""A first mesh for a process on the line, with a point wherever its formulas change abruptly."""

from collections.abc import Iterable, Sequence

import numpy as np

from episim._symbolic.calculus import derivative
from episim._symbolic.expression import COMPARISONS, ONE, Expr, nodes
from episim._theory.process import POSITION, Columns, Line, evaluate_at

# From 1e-60 to 1e60: it favours no unit, and fifth powers stay within double precision.
_MAGNITUDES = 16.0 ** np.arange(-50, 51)
_GRADING = 16.0 ** np.arange(8)
_ROUNDING = 1e-12  # formulas that differ by less may be equal
_MAX_BREAKS = 32  # for one pair of formulas
_SUMS = ("+", "-", "neg")


def clearance(line: Line, y: np.ndarray) -> np.ndarray:
    """Return the least distance from y that rounding leaves accurate to seven digits."""
    return np.maximum(np.abs(y) * 2.0**-30, _MAGNITUDES[0] if line.state else 2.0**-30)


def distinct(points: np.ndarray, apart: np.ndarray | float = 0.0) -> np.ndarray:
    """Sort each row, drop points within `apart` of the one before, and pad the rows with NaN."""
    order = np.argsort(points, axis=1)
    points = np.take_along_axis(points, order, 1)
    apart = np.take_along_axis(np.broadcast_to(apart, points.shape), order, 1)
    points[:, 1:][np.diff(points, axis=1) <= apart[:, 1:]] = np.nan
    return np.sort(points, axis=1)[:, : (~np.isnan(points)).sum(axis=1).max()]


def first_mesh(line: Line, body: Expr, values: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return the mesh and its break points, along (set, point) and padded with NaN.

    Break points are where a condition switches or a factor vanishes, in the coefficients or in
    `body`. Inner parts of a formula come first, so that c is known before |y − c| < w is solved.
    """
    low, high = line.limit_values(values)[..., None]

    def joined(mesh: np.ndarray, centres: np.ndarray) -> np.ndarray:
        offsets = clearance(line, centres)[..., None] * np.r_[-_GRADING, 0, _GRADING]
        points = np.hstack([mesh, (centres[..., None] + offsets).reshape(len(mesh), -1)])
        return distinct(np.where((low <= points) & (points <= high), points, np.nan))

    if line.state:
        breaks = np.zeros_like(low)
        mesh = joined(breaks + np.r_[-_MAGNITUDES, _MAGNITUDES], np.hstack([low, high, breaks]))
    else:
        breaks = np.empty((len(low), 0))
        mesh = low + (high - low) * np.linspace(0, 1, 65)
    pairs = _comparands([line.mean, line.variance, body])
    for sides in pairs:
        roots = _meetings(sides, mesh, values)
        if roots.size:
            mesh, breaks = joined(mesh, roots), np.hstack([breaks, roots])
    for sides in pairs if line.state else ():
        mesh[np.abs(mesh) < _cancellation(sides, values, len(mesh))] = np.nan
    return distinct(mesh), breaks


def _cancellation(sides: tuple[Expr, Expr], values: Columns, size: int) -> np.ndarray:
    """Return the y below which rounding spoils a difference such as 1 − (1 − p)^y, or else 0."""
    sets, difference = np.arange(size)[:, None], sides[0] - sides[1]
    bodies = [sides[0], difference, derivative(difference, POSITION)]
    term, at_zero, slope = evaluate_at(bodies, values, sets, np.zeros((size, 1)))
    least = np.abs(term / slope) * 2.0**-30
    is_linear = (
        np.abs(evaluate_at([difference], values, sets, least)[0] / (slope * least) - 1) < 0.01
    )
    return np.where((at_zero == 0) & is_linear, least, 0)


def _comparands(bodies: Iterable[Expr]) -> list[tuple[Expr, Expr]]:
    """List the pairs of formulas whose crossings are break points."""
    pairs = []
    for node in (node for body in bodies for node in nodes(body) if POSITION in node.names):
        if node.op not in _SUMS:
            inner = [arg.args[0] if arg.op == "neg" else arg for arg in node.args]
            pairs += [(a.args[0], a.args[1]) for a in inner if a.op == "-"]
            pairs += [(a.args[0], -a.args[1]) for a in inner if a.op == "+"]
        if node.op in (*COMPARISONS, "min", "max"):
            pairs.append((node.args[0], node.args[1]))
        elif node.op == "log":
            pairs.append((node.args[0], ONE))
    return [(a, b) for a, b in dict.fromkeys(pairs) if POSITION in a.names | b.names]


def _meetings(sides: tuple[Expr, Expr], mesh: np.ndarray, values: Columns) -> np.ndarray:
    """Return where two formulas cross, or come close and part again."""
    # Between two crossings that the mesh cannot tell apart, the slopes cross.
    turns = _crossings([derivative(side, POSITION) for side in sides], mesh, values)
    if not turns.size:
        return _crossings(sides, mesh, values)
    mesh = distinct(np.hstack([mesh, turns]))
    a, b = evaluate_at(sides, values, np.arange(len(mesh))[:, None], mesh)
    gap = np.maximum(np.abs(a - b), _ROUNDING * np.abs(a))
    is_close = gap[:, 1:-1] < np.minimum(gap[:, :-2], gap[:, 2:]) / 2
    closest = _few(np.where(is_close, mesh[:, 1:-1], np.nan))
    return distinct(np.hstack([closest, _crossings(sides, mesh, values)]))


def _few(points: np.ndarray) -> np.ndarray:
    """Leave out the points of a formula that keeps oscillating, which refinement has to follow."""
    is_few = (~np.isnan(points)).sum(axis=1, keepdims=True) <= _MAX_BREAKS
    return distinct(np.where(is_few, points, np.nan))


def _crossings(sides: Sequence[Expr], mesh: np.ndarray, values: Columns) -> np.ndarray:
    from scipy.optimize.elementwise import find_root

    a, b = evaluate_at(sides, values, np.arange(len(mesh))[:, None], mesh)
    sign, is_clear = np.sign(a - b), np.abs(a - b) > _ROUNDING * np.abs(a)
    changes = (np.abs(np.diff(sign, axis=1)) > 0) & (is_clear[:, :-1] | is_clear[:, 1:])
    sets, k = np.nonzero(changes)
    roots = np.full(changes.shape, np.nan)
    if sets.size:
        roots[sets, k] = find_root(
            lambda y, sets: evaluate_at([sides[0] - sides[1]], values, sets.astype(int), y)[0],
            (mesh[sets, k], mesh[sets, k + 1]),
            args=(sets,),
            tolerances={"xatol": _MAGNITUDES[0], "xrtol": 4e-16},
        ).x
    return _few(roots)

"""Cutting a range into pieces on which some formulas are smooth, and change little.

Switches are solved for from the formulas, and smooth terms are bounded by interval arithmetic, so
nothing can hide between samples. Every decision is local and made on a fixed binary grid. A cut
therefore depends neither on where the range ends nor on the other parameter sets, to the bit.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from episim._symbolic.calculus import derivative, factors, magnitude, terms
from episim._symbolic.enclosure import Enclosure, Interval
from episim._symbolic.expression import (
    BINDERS,
    CONDITIONS,
    ONE,
    Expr,
    call,
    fold,
    nodes,
    number,
    rebuild,
    substitute,
    symbol,
    where,
)
from episim._symbolic.pieces import MOST_HALVINGS, SLACK, Cells, Pieces, check_count, scope_of
from episim._symbolic.switches import DISCONTINUOUS, Switch, hold_switches

# By what share of its size a term may change within a step, and within a part of one that is cut.
CHANGE_IN_STEP = 0.3
_PARTS = 3  # times less than in a step
_FLAT = 1e-3  # a term whose whole range is this share of its size needs no cut
_NEGLIGIBLE = 1e-6  # nor does a part that can err by this share of the step's integral
_NEIGHBOURS = (4, 8, 16)  # steps to each side, at which a term shows its size near a zero
MARGIN = _NEIGHBOURS[-1] + 2  # steps from the ends of a range within which they affect cuts


def _varying_parts(body: Expr, variable: str, states: frozenset[str]) -> Iterator[Expr]:
    """Yield the factors through which `variable` acts on each term."""
    if variable not in body.names:
        return
    if body.uses(states) and body.op in ("+", "-"):
        for term in terms(body):
            yield from _varying_parts(term, variable, states)
        return
    above, below = ([f for f in side if variable in f.names] for side in factors(body))
    if len(above) == 1 and not below and above[0] is not body:
        yield from _varying_parts(above[0], variable, states)
        return
    part = functools.reduce(Expr.__truediv__, below, functools.reduce(Expr.__mul__, above, ONE))
    if part.op not in CONDITIONS:
        yield part
    # The states' present values may hide what happens further in.
    for arg in part.args if part.uses(states) else ():
        yield from _varying_parts(arg, variable, states)


def _size(part: Expr) -> Expr:
    """Return |part|, or where its terms cancel to rounding, a share of those."""
    size, of_terms = call("abs", part), magnitude(part)
    return (
        size
        if size is of_terms
        else where(call("<", size, 1e-14 * of_terms), _FLAT * of_terms, size)
    )


class _Variation(NamedTuple):
    """Bounds along (part, cell)."""

    spread: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    least_size: np.ndarray

    def is_within(self, share: float, size: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Mask where a part changes by at most `share` of `size` over `length`."""
        is_level = self.slope * length <= share * size
        is_straight = self.bend * length**2 <= share**2 * size
        return (is_level & is_straight) | (self.spread <= _FLAT * size)


class PieceFinder:
    """Finds where some expressions switch, or change quickly, along `variable`.

    The caller evaluates `constants` into a `table` along (constant, row), with a typical value
    for each of `states`.
    """

    def __init__(self, bodies: Iterable[Expr], variable: str, states: Iterable[str] = ()) -> None:
        self._variable = variable
        self._symbols: dict[Expr, Expr] = {}
        bodies = [body for body in bodies if variable in body.names]
        parts = [p for body in bodies for p in _varying_parts(body, variable, frozenset(states))]
        smooth = [hold_switches(self._lowered(part), variable) for part in dict.fromkeys(parts)]
        smooth = [part for part in smooth if variable in part.names]
        slopes = [derivative(part, variable) for part in smooth]
        bends = [derivative(slope, variable) for slope in slopes]
        sizes = list(map(_size, smooth))
        self._size, self._value = Enclosure(sizes), Enclosure(smooth)
        self._variation = Enclosure([*smooth, *slopes, *bends, *sizes])
        self._has_smooth_parts = bool(smooth)

        inner_first = nodes(Expr("all", tuple(bodies)))
        kinds = (*DISCONTINUOUS, "abs", "min", "max", *BINDERS)
        switching = [n for n in inner_first if n.op in kinds and variable in n.names]
        # Nodes within a binder hold its variable, and are reached through the binder itself.
        free = frozenset().union(*(body.names for body in bodies))
        lowered = tuple(self._lowered(node) for node in switching if node.names <= free)
        self._switches = [
            Switch(node, variable)
            for node in nodes(Expr("all", lowered))
            if node.op in DISCONTINUOUS and variable in node.names
        ]
        self.constants = list(self._symbols)

    def _lowered(self, body: Expr) -> Expr:
        """Name the constant parts, and write kinks as conditions."""

        def is_constant(node: Expr) -> bool:
            return self._variable not in node.names and node.op not in CONDITIONS

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "number":
                return node
            if is_constant(node):
                return self._symbols.setdefault(node, symbol(f"$constant{len(self._symbols)}"))
            if node.op in BINDERS:
                bound, low, high = node.value
                typical = number(low + 0.618 * (high - low))
                return self._lowered(substitute(node.args[0], {bound: typical}))
            if node.op == "abs":
                return where(call("<", args[0], 0), -args[0], args[0])
            if node.op in ("min", "max"):
                return where(call("<" if node.op == "min" else ">", *args), *args)
            return rebuild(node, args)

        return fold(body, visit, is_leaf=lambda node: is_constant(node) or node.op in BINDERS)

    def cut_at_switches(self, pieces: Pieces, table: np.ndarray) -> Pieces:
        """Cut wherever a condition, floor, lookup, abs, min or max switches."""
        for switch in self._switches:
            pieces = switch.cut(pieces, table)
        return pieces

    def resolve(
        self,
        pieces: Pieces,
        table: np.ndarray,
        origin: float,
        step: np.ndarray,
        change: float = CHANGE_IN_STEP,
    ) -> Pieces:
        """Cut smooth pieces further where a grid, with each row's `step`, is too coarse."""
        if not self._has_smooth_parts:
            return pieces
        with np.errstate(all="ignore"):
            piece, span, floor = self._coarse_steps(pieces, table, origin, step[pieces.row], change)
            if not len(piece):
                return pieces
            which, at = self._subdivide(pieces.take(piece), table, span, floor, change / _PARTS)
        return pieces.cut(np.concatenate([piece, piece, piece[which]]), np.concatenate([*span, at]))

    def _vary(self, pieces: Pieces, table: np.ndarray, span: Interval) -> _Variation:
        bounds = self._variation(scope_of(pieces, table) | {self._variable: span})
        _, slope, bend, _ = np.split(bounds.greatest_size, 4)
        spread = np.split(bounds.high - bounds.low, 4)[0]
        return _Variation(spread, slope, bend, np.split(bounds.low, 4)[3])

    def _sizes(self, pieces: Pieces, table: np.ndarray, at: np.ndarray) -> np.ndarray:
        return self._size(scope_of(pieces, table) | {self._variable: at}).low

    def _coarse_steps(
        self, pieces: Pieces, table: np.ndarray, origin: float, step: np.ndarray, change: float
    ) -> tuple[np.ndarray, Interval, np.ndarray]:
        """Return the steps to cut: their piece, their ends, and each part's size nearby."""
        ends = (pieces.left - origin) / step, (pieces.right - origin) / step
        cells, single = Cells.covering(*ends, least=1), []
        while len(cells.piece):
            here, length = pieces.take(cells.piece), step[cells.piece]
            span = Interval(
                np.maximum(origin + cells.left * length, here.left),
                np.minimum(origin + (cells.left + cells.width) * length, here.right),
            )
            found, length = self._vary(here, table, span), np.minimum(length, span.high - span.low)
            is_open = ~found.is_within(change, found.least_size, length).all(axis=0)
            is_step = is_open & (cells.width == 1) & (length > 0)
            single.append((cells.piece[is_step], span.low[is_step], span.high[is_step]))
            cells = cells.halved(is_open & (cells.width > 1), *ends)

        piece, left, right = map(np.concatenate, zip(*single, strict=True))
        here, middle = pieces.take(piece), (left + right) / 2
        # Beside a zero a term is large on both sides. Beside a pulse it is not.
        offsets = np.multiply.outer(np.outer([-1, 1], _NEIGHBOURS), step[piece])
        nearby = {self._variable: np.clip(middle + offsets, here.left, here.right)}
        around = self._value(scope_of(here, table) | nearby).greatest_size
        floor = np.nan_to_num(around, posinf=0).min(axis=1).max(axis=1)
        size = np.maximum(self._sizes(here, table, middle), floor)
        found = self._vary(here, table, Interval(left, right))
        fine = found.is_within(change, size, right - left) | ~np.isfinite(size)
        coarse = ~fine.all(axis=0)
        return piece[coarse], Interval(left[coarse], right[coarse]), floor[:, coarse]

    def _subdivide(
        self, pieces: Pieces, table: np.ndarray, span: Interval, floor: np.ndarray, change: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Halve each step until its parts are resolved. Return the step and place of each cut."""
        step, (left, right) = np.arange(len(pieces.row)), span
        integral, cuts = np.zeros(floor.shape), []  # a lower bound for each step and part
        for _ in range(MOST_HALVINGS):
            middle = (left + right) / 2
            cuts.append((step, middle))
            step, left, right = np.tile(step, 2), np.append(left, middle), np.append(middle, right)
            check_count(len(step))
            here, length = pieces.take(step), right - left
            found = self._vary(here, table, Interval(left, right))
            size = np.maximum(self._sizes(here, table, (left + right) / 2), floor[:, step])
            least = np.nan_to_num(found.least_size * length, posinf=0)
            sums = [np.bincount(step, part, floor.shape[1]) for part in least]
            integral = np.maximum(integral, sums)
            fine = found.is_within(change, size, length) | ~np.isfinite(size)
            fine |= found.spread * length <= np.maximum(_NEGLIGIBLE * integral[:, step], 1e-280)
            is_open = ~fine.all(axis=0) & (length > 8 * SLACK * np.abs(left))
            step, left, right = step[is_open], left[is_open], right[is_open]
            if not len(step):
                break
        which, at = map(np.concatenate, zip(*cuts, strict=True))
        return which, at

"""Cutting a range into pieces on which some formulas are smooth, and change little.

Switches are solved for from the formulas, and smooth terms are bounded by interval arithmetic, so
nothing can hide between samples. Every decision is local and made on a fixed binary grid. A cut
therefore depends neither on where the range ends nor on the other parameter sets, to the bit.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from episim._errors import EpisimError
from episim._symbolic.calculus import derivative, factors, magnitude, terms
from episim._symbolic.enclosure import Enclosure, Interval
from episim._symbolic.expression import (
    BINDERS,
    COMPARISONS,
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

INSIDE = "$inside"  # a point inside the present piece, at which switches are decided
SLACK = 2e-13  # points that are this close, relative to their size, are one
MAX_PIECES = 5_000_000

_DISCONTINUOUS = (*COMPARISONS, "floor", "lookup")
# By what share of its size a term may change within a step, and within a part of one that is cut.
CHANGE_IN_STEP = 0.3
_PARTS = 3  # times less than in a step
_FLAT = 1e-3  # a term whose whole range is this share of its size needs no cut
_NEGLIGIBLE = 1e-6  # nor does a part that can err by this share of the step's integral
_NEIGHBOURS = (4, 8, 16)  # steps to each side, at which a term shows its size near a zero
MARGIN = _NEIGHBOURS[-1] + 2  # steps from the ends of a range within which they affect cuts
_MOST_HALVINGS = 200


class Pieces(NamedTuple):
    """Intervals in order, and for each the row of constants that it belongs to."""

    row: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        """A point in each piece. It is off the middle, where a formula may touch a switch."""
        return self.left + 0.4655712318767680 * (self.right - self.left)

    @property
    def first(self) -> np.ndarray:
        """The position of each row's first piece."""
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    def take(self, which: np.ndarray) -> "Pieces":
        """Select some pieces."""
        return Pieces(self.row[which], self.left[which], self.right[which])

    def cut(self, piece: np.ndarray, at: np.ndarray) -> "Pieces":
        """Cut the given pieces at the given points, except where they end already."""
        slack = SLACK * np.abs(at)
        is_inner = (at > self.left[piece] + slack) & (at < self.right[piece] - slack)
        piece = np.concatenate([np.arange(len(self.row)), piece[is_inner]])
        left = np.concatenate([self.left, at[is_inner]])
        order = np.lexsort((left, piece))
        piece, left = piece[order], left[order]
        is_new = (np.diff(piece, prepend=-1) > 0) | (np.diff(left, prepend=0) > SLACK * abs(left))
        piece, left = piece[is_new], left[is_new]
        check_count(len(piece))
        is_last = np.diff(piece, append=-1) != 0
        return Pieces(
            self.row[piece], left, np.where(is_last, self.right[piece], np.roll(left, -1))
        )


def check_count(count: float) -> None:
    """Refuse more pieces than can be held."""
    if not count <= MAX_PIECES:
        raise EpisimError(
            f"The coefficients switch or turn more than {MAX_PIECES:,} times. Shorten the run, "
            'sweep fewer switch times at once (or use smaller chunks={"parameter": ...}), or '
            "replace a fast cycle by its mean."
        )


def counted_up(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (i, k) for each k in range(counts[i])."""
    check_count(counts.sum())
    counts = counts.astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def hold_switches(body: Expr, variable: str, states: Iterable[str] = ()) -> Expr:
    """Decide conditions, floors and lookups at `INSIDE`, so that they hold on a whole piece.

    Those that also depend on `states` are left as they are.
    """
    states = frozenset(states)

    def is_switch(node: Expr) -> bool:
        return node.op in _DISCONTINUOUS and not node.uses(states)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_switch(node):
            return substitute(node, {variable: symbol(INSIDE)})
        return rebuild(node, args) if args else node

    return fold(body, visit, is_leaf=lambda node: variable not in node.names or is_switch(node))


class _Switch:
    """A node whose value jumps when its argument crosses a level."""

    def __init__(self, node: Expr, variable: str) -> None:
        self._node, self._variable = node, variable
        argument = node.args[0] - node.args[1] if node.op in COMPARISONS else node.args[0]
        argument = hold_switches(argument, variable)
        slope = derivative(argument, variable)
        self._is_linear = variable not in slope.names
        self._argument = Enclosure([argument, slope])

    def _level(self, value: np.ndarray) -> np.ndarray:
        """Number the stretches of the argument on which the node is constant."""
        if self._node.op == "floor":
            return np.floor(value)
        if self._node.op == "lookup":
            return self._node.value[0].index(value)
        return (value > 0).astype(float)

    def _start_of(self, level: np.ndarray) -> np.ndarray:
        if self._node.op == "floor":
            return level
        if self._node.op == "lookup":
            return self._node.value[0].knots[level.astype(np.int64)]
        return np.zeros(len(level))

    def cut(self, pieces: Pieces, table: np.ndarray) -> Pieces:
        """Cut at each crossing. Switches within the argument must have been cut already."""
        solve = self._linear_crossings if self._is_linear else self._crossings
        with np.errstate(all="ignore"):
            return pieces.cut(*solve(pieces, table))

    def _bounds(self, pieces: Pieces, table: np.ndarray, at: Interval | np.ndarray) -> Interval:
        return self._argument(_scope(pieces, table) | {self._variable: at})

    def _linear_crossings(self, pieces: Pieces, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset, slope = self._bounds(pieces, table, np.zeros(len(pieces.row))).low
        levels = [self._level(offset + slope * end) for end in (pieces.left, pieces.right)]
        piece, k = counted_up(np.nan_to_num(np.abs(levels[1] - levels[0])))
        crossed = self._start_of(np.minimum(*levels)[piece] + k + 1)
        return piece, (crossed - offset[piece]) / slope[piece]

    def _crossings(self, pieces: Pieces, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the cells in which the level changes or might, until they are single points."""
        cells, found = _Cells.covering(pieces.left, pieces.right), []
        for halving in range(_MOST_HALVINGS + 1):
            here = pieces.take(cells.piece)
            left, right = cells.within(pieces.left, pieces.right)
            # The two ends, and then the whole cell.
            places = Interval(np.stack([left, right, left]), np.stack([left, right, right]))
            (low, slope_low), (high, slope_high) = self._bounds(here, table, places)
            changes = np.abs(self._level(low[1]) - self._level(low[0])) > 0
            is_monotone = (slope_low[2] >= 0) | (slope_high[2] <= 0)
            may_turn_back = (self._level(high[2]) > self._level(low[2])) & ~is_monotone
            is_point = (cells.width <= 2.0**-51 * np.abs(cells.left)) | (halving == _MOST_HALVINGS)
            found.append((cells.piece[changes & is_point], right[changes & is_point]))
            cells = cells.halved((changes | may_turn_back) & ~is_point, pieces.left, pieces.right)
            if not len(cells.piece):
                break
        piece, at = map(np.concatenate, zip(*found, strict=True))
        return piece, at


class _Cells(NamedTuple):
    """Cells of the binary grid, each overlapping a piece."""

    piece: np.ndarray
    left: np.ndarray
    width: np.ndarray

    @classmethod
    def covering(cls, left: np.ndarray, right: np.ndarray, least: float = 0) -> "_Cells":
        """Cover each piece by one or two cells, no narrower than `least`."""
        width = np.maximum(2 ** np.ceil(np.log2(right - left)), least)
        parents = cls(np.arange(len(left)), np.floor(left / width) * width, 2 * width)
        return parents.halved(np.ones(len(left), bool), left, right)

    def halved(self, which: np.ndarray, left: np.ndarray, right: np.ndarray) -> "_Cells":
        """Halve some cells, and keep the halves that overlap their piece."""
        piece, width = np.tile(self.piece[which], 2), np.tile(self.width[which] / 2, 2)
        start = np.concatenate([self.left[which], self.left[which] + self.width[which] / 2])
        overlaps = (start < right[piece]) & (start + width > left[piece])
        check_count(overlaps.sum())
        return _Cells(piece[overlaps], start[overlaps], width[overlaps])

    def within(self, left: np.ndarray, right: np.ndarray) -> Interval:
        """Return what each cell shares with its piece."""
        return Interval(
            np.maximum(self.left, left[self.piece]),
            np.minimum(self.left + self.width, right[self.piece]),
        )


def _scope(pieces: Pieces, table: np.ndarray) -> dict[str, np.ndarray]:
    constants = {f"$constant{k}": column[pieces.row] for k, column in enumerate(table)}
    return constants | {INSIDE: pieces.inside}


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
        # Where its terms cancel, a part is measured against those.
        sizes = [call("max", call("abs", part), _FLAT * magnitude(part)) for part in smooth]
        self._size = Enclosure(sizes)
        self._variation = Enclosure([*smooth, *slopes, *bends, *sizes])
        self._has_smooth_parts = bool(smooth)

        inner_first = nodes(Expr("all", tuple(bodies)))
        kinds = (*_DISCONTINUOUS, "abs", "min", "max", *BINDERS)
        switching = [n for n in inner_first if n.op in kinds and variable in n.names]
        # Nodes within a binder hold its variable, and are reached through the binder itself.
        free = frozenset().union(*(body.names for body in bodies))
        lowered = tuple(self._lowered(node) for node in switching if node.names <= free)
        self._switches = [
            _Switch(node, variable)
            for node in nodes(Expr("all", lowered))
            if node.op in _DISCONTINUOUS and variable in node.names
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
        bounds = self._variation(_scope(pieces, table) | {self._variable: span})
        _, slope, bend, _ = np.split(bounds.greatest_size, 4)
        spread = np.split(bounds.high - bounds.low, 4)[0]
        return _Variation(spread, slope, bend, np.split(bounds.low, 4)[3])

    def _sizes(self, pieces: Pieces, table: np.ndarray, at: np.ndarray) -> np.ndarray:
        return self._size(_scope(pieces, table) | {self._variable: at}).low

    def _coarse_steps(
        self, pieces: Pieces, table: np.ndarray, origin: float, step: np.ndarray, change: float
    ) -> tuple[np.ndarray, Interval, np.ndarray]:
        """Return the steps to cut: their piece, their ends, and each part's size nearby."""
        ends = (pieces.left - origin) / step, (pieces.right - origin) / step
        cells, single = _Cells.covering(*ends, least=1), []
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
        around = self._sizes(here, table, np.clip(middle + offsets, here.left, here.right))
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
        for _ in range(_MOST_HALVINGS):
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

"""Where a condition, a floor or a table jumps from one value to the next."""

from collections.abc import Iterable

import numpy as np

from episim._symbolic.calculus import derivative
from episim._symbolic.enclosure import Enclosure, Interval
from episim._symbolic.expression import (
    COMPARISONS,
    Expr,
    fold,
    rebuild,
    substitute,
    symbol,
)
from episim._symbolic.pieces import INSIDE, MOST_HALVINGS, Cells, Pieces, counted_up, scope_of

DISCONTINUOUS = (*COMPARISONS, "floor", "lookup")


def hold_switches(body: Expr, variable: str, states: Iterable[str] = ()) -> Expr:
    """Decide conditions, floors and lookups at `INSIDE`, so that they hold on a whole piece.

    Those that also depend on `states` are left as they are.
    """
    states = frozenset(states)

    def is_switch(node: Expr) -> bool:
        return node.op in DISCONTINUOUS and not node.uses(states)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_switch(node):
            return substitute(node, {variable: symbol(INSIDE)})
        return rebuild(node, args) if args else node

    return fold(body, visit, is_leaf=lambda node: variable not in node.names or is_switch(node))


class Switch:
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
        return self._argument(scope_of(pieces, table) | {self._variable: at})

    def _linear_crossings(self, pieces: Pieces, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset, slope = self._bounds(pieces, table, np.zeros(len(pieces.row))).low
        levels = [self._level(offset + slope * end) for end in (pieces.left, pieces.right)]
        piece, k = counted_up(np.nan_to_num(np.abs(levels[1] - levels[0])))
        crossed = self._start_of(np.minimum(*levels)[piece] + k + 1)
        return piece, (crossed - offset[piece]) / slope[piece]

    def _crossings(self, pieces: Pieces, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the cells in which the level changes or might, until they are single points."""
        cells, found = Cells.covering(pieces.left, pieces.right), []
        for halving in range(MOST_HALVINGS + 1):
            here = pieces.take(cells.piece)
            left, right = cells.within(pieces.left, pieces.right)
            # The two ends, and then the whole cell.
            places = Interval(np.stack([left, right, left]), np.stack([left, right, right]))
            (low, slope_low), (high, slope_high) = self._bounds(here, table, places)
            changes = np.abs(self._level(low[1]) - self._level(low[0])) > 0
            is_monotone = (slope_low[2] >= 0) | (slope_high[2] <= 0)
            may_turn_back = (self._level(high[2]) > self._level(low[2])) & ~is_monotone
            is_point = (cells.width <= 2.0**-51 * np.abs(cells.left)) | (halving == MOST_HALVINGS)
            found.append((cells.piece[changes & is_point], right[changes & is_point]))
            cells = cells.halved((changes | may_turn_back) & ~is_point, pieces.left, pieces.right)
            if not len(cells.piece):
                break
        piece, at = map(np.concatenate, zip(*found, strict=True))
        return piece, at

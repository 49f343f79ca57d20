"""Facts that are shown from the formulas, for each parameter set. What is not shown is False."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from episim._model.equations import Equations
from episim._model.formulas import in_each_regime
from episim._model.sizes import bounds_of
from episim._symbolic.calculus import magnitude
from episim._symbolic.enclosure import WHOLE_LINE, Enclosure, Interval
from episim._symbolic.evaluate import evaluate, evaluate_all
from episim._symbolic.expansion import Expander, Term
from episim._symbolic.expression import (
    COMPARISONS,
    MARK,
    TIME,
    ZERO,
    Expr,
    fold,
    total,
)

Columns = Mapping[str, np.ndarray]

_CANCELLED = 1e-9  # of the size of the terms, below which their sum is zero
_WHOLE = 1e-6  # of a cycle: π is often typed with a few digits


def vanishes(
    bodies: Iterable[Expr], equations: Equations, values: Columns, free: Iterable[str] = ()
) -> np.ndarray:
    """Mask the sets where each body is zero at all times, in all regimes and for all marks.

    States that are `free` range over their bounds, and the others have their `values`.
    """
    shown = np.ones(len(values[equations.states[0]]), bool)
    bodies = [b for body in bodies for b in in_each_regime(equations, body) if b is not ZERO]
    if not bodies:
        return shown
    low, high = bounds_of(equations, values)
    ranges = {TIME: Interval(equations.start, np.inf), MARK: WHOLE_LINE}
    for state in free:
        i = equations.states.index(state)
        ranges[state] = Interval(low[i], high[i])
    expander = Expander(ranges)
    for body in dict.fromkeys(bodies):
        for monomial, coefficients in expander.by_monomial(*expander.numerators([body])).items():
            added = total(coefficients)
            value, size = evaluate_all([added, magnitude(added)], values)
            is_zero = (np.abs(value) <= _CANCELLED * size) & np.isfinite(size)
            if not is_zero.all():
                bounds = Enclosure([Term(1.0, monomial).expression])({**values, **ranges})
                is_zero |= bounds.greatest_size[0] == 0
            shown &= is_zero
    return shown


class _Shifted(NamedTuple):
    """That f(t + period) = sign·f(t) + offset. A NaN offset means that nothing is known."""

    sign: Any
    offset: Any
    constant: Any = np.nan  # the value, where f does not vary at all

    @property
    def repeats(self) -> np.ndarray:
        return (self.sign == 1) & (self.offset == 0)


def _known(holds: Any, sign: Any = 1, offset: Any = 0) -> _Shifted:
    return _Shifted(sign, np.where(holds, offset, np.nan))


def _is_whole(x: Any) -> np.ndarray:
    return np.abs(x - np.rint(x)) <= _WHOLE * np.abs(x)


def _sum(a: _Shifted, b: _Shifted) -> _Shifted:
    offset = a.offset + b.offset
    offset = np.where(np.abs(offset) <= _WHOLE * np.abs(a.offset), 0, offset)
    return _known(a.sign == b.sign, a.sign, offset)._replace(constant=a.constant + b.constant)


def _product(a: _Shifted, b: _Shifted) -> _Shifted:
    scaled = np.where(np.isnan(a.constant), a.offset * b.constant, a.constant * b.offset)
    offset = np.where((a.offset == 0) & (b.offset == 0), 0, scaled)
    is_zero = (a.constant == 0) | (b.constant == 0)
    return _Shifted(
        np.where(is_zero, 1, a.sign * b.sign),
        np.where(is_zero, 0, offset),
        np.where(is_zero, 0, a.constant * b.constant),
    )


def _shifted(node: Expr, args: list[_Shifted]) -> _Shifted:
    a, b = args[0], args[-1]
    opposite = _Shifted(b.sign, -b.offset, -b.constant)
    match node.op:
        case "+":
            return _sum(a, b)
        case "-":
            return _sum(a, opposite)
        case "neg":
            return opposite
        case "*":
            return _product(a, b)
        case "/":
            return _product(a, _known(b.offset == 0, b.sign)._replace(constant=1 / b.constant))
        case "^":
            keeps_sign = (a.sign == 1) | (b.constant % 2 == 0)
            is_known = (a.offset == 0) & b.repeats & (keeps_sign | (b.constant % 2 == 1))
            return _known(is_known, np.where(keeps_sign, 1, -1))
        case "floor":
            return _known((a.sign == 1) & _is_whole(a.offset), 1, np.rint(a.offset))
        case "sin" | "cos":
            half_turns = a.offset / np.pi
            sign = np.where(np.rint(half_turns) % 2 == 0, 1, -1)
            return _known(_is_whole(half_turns), sign * a.sign if node.op == "sin" else sign)
        case "abs":
            return _known(a.offset == 0)
        case "tanh" | "atan":
            return _known(a.offset == 0, a.sign)
        case "where":
            then = args[1]
            alike = a.repeats & (then.sign == b.sign) & (then.offset == b.offset)
            is_same_value = then.constant == b.constant
            offset = np.where(alike | is_same_value | (a.constant == 1), then.offset, np.nan)
            is_otherwise = a.constant == 0
            return _Shifted(
                np.where(is_otherwise, b.sign, then.sign), np.where(is_otherwise, b.offset, offset)
            )
        case op if op in COMPARISONS:
            return _known(_sum(a, opposite).repeats)
    return _known(np.all(np.broadcast_arrays(*(arg.repeats for arg in args)), axis=0))


def repeats(bodies: Iterable[Expr], equations: Equations, values: Columns) -> np.ndarray:
    """Mask the sets where each body has the model's period, or without one is constant."""
    period = np.nan if equations.period is None else evaluate(equations.period, values)

    def visit(node: Expr, args: list[_Shifted]) -> _Shifted:
        if TIME not in node.names:
            is_constant = node.names <= values.keys() and not node.uses(equations.states)
            return _Shifted(1, 0.0, evaluate(node, values) + 0.0 if is_constant else np.nan)
        return _shifted(node, args) if args else _Shifted(1, period)

    shown = np.ones(len(values[equations.states[0]]), bool)
    known: dict[Expr, _Shifted] = {}
    with np.errstate(all="ignore"):
        for body in (body for body in bodies if TIME in body.names):
            shown &= fold(body, visit, is_leaf=lambda n: TIME not in n.names, known=known).repeats
    return shown


def is_periodic(equations: Equations, values: Columns) -> np.ndarray:
    """Mask the sets whose coefficients and impulses repeat with the period, or do not vary."""
    shown = repeats((body for _, body in equations.coefficients()), equations, values)
    for train in equations.impulses:
        if train.interval is None or equations.period is None:
            shown &= vanishes(train.effect, equations, values, equations.states)
        else:
            shown &= _is_whole(evaluate(equations.period / train.interval, values))
    return shown

"""Measures on a jump's mark, written as expressions that can be drawn from and integrated."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from numpy.polynomial.legendre import leggauss

from episim._symbolic.expression import (
    MARK,
    ONE,
    ZERO,
    Expr,
    call,
    integral,
    largest,
    number,
    substitute,
    supremum,
    symbol,
    total,
    where,
)

UNIFORMS = ("$u0", "$u1", "$u2")  # independent draws on (0, 1), supplied by the engine
_VARIABLE = "$v"
V = symbol(_VARIABLE)  # what a part of a measure is integrated over


class Part(NamedTuple):
    """Part of a measure: `density` dv on [low, high], carried to the mark by `mark`.

    With low == high it is an atom, and `density` its mass.
    """

    mark: Expr
    density: Expr
    low: float = 0.0
    high: float = 0.0
    likely: tuple[float, float] | None = None  # holds all but about 1e-9 of the mass


class Measure(tuple[Part, ...]):
    """A measure on marks, as a sum of parts."""

    def _at_marks(self, body: Expr) -> list[tuple[Part, Expr]]:
        return [(part, substitute(body, {MARK: part.mark})) for part in self]

    def integrate(self, body: Expr) -> Expr:
        """Integrate an expression in the mark, adaptively."""
        return total(
            integral(value * part.density, _VARIABLE, part.low, part.high)
            if part.low < part.high
            else value * part.density
            for part, value in self._at_marks(body)
        )

    def rule(self) -> list[tuple[Expr, Expr]]:
        """Return the marks and masses of a fixed Gauss rule, with 32 nodes to a part."""
        nodes, weights = (array.round(15) for array in leggauss(16))
        atoms = [(part.mark, part.density) for part in self if part.low == part.high]
        for part in (part for part in self if part.low < part.high):
            low, high = part.likely or (part.low, part.high)
            half = (high - low) / 4
            for centre in (low + half, high - half):
                for node, weight in zip(nodes, weights, strict=True):
                    at = {_VARIABLE: number(centre + half * node)}
                    mass = substitute(part.density, at) * (half * weight)
                    atoms.append((substitute(part.mark, at), mass))
        return atoms

    def integrate_by_rule(self, body: Expr) -> Expr:
        """Integrate by the fixed rule, which leaves plain arithmetic that a kernel can run."""
        return total(mass * substitute(body, {MARK: mark}) for mark, mass in self.rule())

    def tail(self, body: Expr) -> Expr:
        """Return the integrand's size where an unbounded range is cut off."""
        return total(
            call("abs", substitute(value * part.density, {_VARIABLE: number(end)}))
            for part, value in self._at_marks(body)
            if part.likely
            for end in (part.low, part.high)
        )

    def samples(self) -> list[Expr]:
        """Return marks spread over the range that occurs; 0 stands for an atom with no mass."""
        marks = []
        for part in self:
            low, high = part.likely or (part.low, part.high)
            if low == high:
                marks.append(where(call(">", part.density, 0), part.mark, 0))
                continue
            for k in range(33):
                at = {_VARIABLE: number(low + (high - low) * k / 32)}
                marks.append(substitute(part.mark, at))
        return marks

    def largest(self, body: Expr) -> Expr:
        """Take the supremum of an expression over the marks that occur."""
        maxima = [
            supremum(value, _VARIABLE, *(part.likely or (part.low, part.high)))
            if part.low < part.high
            else where(call(">", part.density, 0), value, -math.inf)
            for part, value in self._at_marks(body)
        ]
        return largest(maxima)


NO_MARK = Measure([Part(ZERO, ONE)])


class Law(NamedTuple):
    """A mark law or Lévy measure with its parameters resolved."""

    simulated: Measure  # the jumps that are drawn one by one
    draw: Expr  # a mark, from UNIFORMS
    checks: Mapping[str, Expr]  # requirement -> condition
    clock: Expr = ONE  # proposals per unit of rate
    keep: Expr = ONE  # 1 where a proposal becomes a jump, else 0
    small: Measure = Measure()  # the jumps that Brownian motion stands in for


def pick(level: Expr, masses: list[Expr], options: list[Expr]) -> Expr:
    """Choose the first option at which the running sum of `masses` exceeds `level`."""
    chosen, below = options[0], ZERO
    for mass, option in zip(masses, options[1:], strict=False):
        below = below + mass
        chosen = where(call(">=", level, below), option, chosen)
    return chosen

"""The infected equations, linearised at zero: dy = A·y dt + Σ Bₖ·y dWₖ + ∫ C(z)·y Ñ."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from episim._model.calculus import derivative, terms
from episim._model.equations import Vector
from episim._model.evaluate import evaluate_all
from episim._model.expression import MARK, ZERO, Expr, call, substitute, total, where
from episim._theory.disease_free import DiseaseFree, upstream
from episim._theory.field import environment

Matrix = dict[tuple[str, str], Expr]


class Linearisation:
    """The matrices, as expressions in the uninfected states, t, the regime and the mark."""

    def __init__(self, free: DiseaseFree) -> None:
        self.free, self.case = free, free.case
        self.equations = equations = free.case.equations
        self.absent = dict.fromkeys(free.infected, ZERO)
        self.drift = self._matrix(equations.drift)
        self.noises = [self._matrix(column) for column in equations.diffusion.values()]
        self.jumps = [(source, self._matrix(source.effect)) for source in equations.jumps]
        matrices = [self.drift, *self.noises, *(matrix for _, matrix in self.jumps)]
        self.links = {key for matrix in matrices for key, e in matrix.items() if e is not ZERO}
        names = {name for matrix in matrices for entry in matrix.values() for name in entry.names}
        self.drivers = upstream(equations, names, skip=free.infected)
        self.scope: dict[str, Any] = environment(free.case)[0] | free.state

    def _matrix(self, vector: Vector) -> Matrix:
        infected = self.free.infected
        return {
            (row, column): substitute(
                derivative(self.row(vector, row, raw=True), column), self.absent
            )
            for row in infected
            for column in infected
        }

    def row(self, vector: Vector, state: str, *, raw: bool = False) -> Expr:
        """Return one state's entry, without infection unless `raw`."""
        entry = vector[self.equations.states.index(state)]
        return entry if raw else substitute(entry, self.absent)

    def blocks(self) -> list[list[str]]:
        """Group the infected states that feed each other. The fastest group sets the exponent."""
        infected = self.free.infected
        reach = np.array([[a == b or (a, b) in self.links for b in infected] for a in infected])
        for _ in range(len(infected).bit_length()):
            reach = reach @ reach
        groups = dict.fromkeys(tuple(np.flatnonzero(row)) for row in reach & reach.T)
        return [[infected[k] for k in group] for group in groups]

    def growth(self, shares: dict[str, Expr], *, by_rule: bool = False) -> Expr:
        """Return the drift of log Σy by Itô's formula, given each state's share of the sum.

        `by_rule` integrates over marks with the fixed rule, which is quick on a grid of states.
        """

        def rate(matrix: Matrix) -> Expr:
            return total(matrix[a, b] * share for a in shares for b, share in shares.items())

        result = rate(self.drift) - total(rate(noise) * rate(noise) for noise in self.noises) / 2
        for source, matrix in self.jumps:
            size = rate(matrix)
            gain = call("log1p", size) - (size if source.compensated else 0)
            if by_rule:
                mean = source.rate * source.measure.integrate_by_rule(gain)
            else:
                mean = source.integrate(gain)
            result += where(call(">", source.rate, 0), mean, 0)
        return result

    def vanishes(self, bodies: Iterable[Expr], scope: dict[str, Any] | None = None) -> np.ndarray:
        """Mask the sets where each expression is zero, in all seasons, regimes and marks."""
        scope = (scope or self.scope) | {MARK: np.array([0.173, -0.411, 1.37])[:, None, None, None]}
        bodies = list(bodies)
        sizes = [total(call("abs", term) for term in terms(body)) for body in bodies]
        values, scales = np.split(evaluate_all([*bodies, *sizes], scope), 2)
        return ~(np.abs(values) > 1e-9 * scales).any(axis=(0, 1, 2, 3))

    def shakers(self, states: Sequence[str]) -> list[Expr]:
        """Return the noise and the jumps that act on some uninfected states."""
        found = [self.row(c, state) for c in self.equations.diffusion.values() for state in states]
        return found + [
            j.rate * self.row(j.effect, s) for j in self.equations.jumps for s in states
        ]

    def rests(self, states: Sequence[str] | None = None, *, noise: bool = True) -> np.ndarray:
        """Mask the sets in which `states`, by default the drivers, stay at their equilibrium."""
        states = self.drivers if states is None else states
        drifts = [self.row(self.equations.mean_drift, state) for state in states]
        return self.vanishes([*drifts, *(self.shakers(states) if noise else [])])

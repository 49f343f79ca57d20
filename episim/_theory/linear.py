"""The infected equations, linearised at zero: dy = A·y dt + Σ Bₖ·y dWₖ + ∫ C(z)·y Ñ."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from episim._engine.probing import Departures, Reflection, departures_from_jacobian, reflections
from episim._model.equations import Vector
from episim._model.proofs import vanishes
from episim._model.timing import sampled_scope
from episim._symbolic.calculus import derivative, feedback_groups, magnitude
from episim._symbolic.evaluate import evaluate_all
from episim._symbolic.expression import REGIME, TIME, ZERO, Expr, call, substitute, total, where
from episim._theory.disease_free import DiseaseFree
from episim._theory.field import as_matrices, spectral_radius
from episim._theory.results import report_missing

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
        self.impulses = [self._matrix(train.effect) for train in equations.impulses]
        matrices = [self.drift, *self.noises, *(m for _, m in self.jumps), *self.impulses]
        self.links = {key for matrix in matrices for key, e in matrix.items() if e is not ZERO}
        names = {name for matrix in matrices for entry in matrix.values() for name in entry.names}
        self.drivers = equations.upstream(names, skip=free.infected)
        at_start = {TIME: equations.start, REGIME: float(equations.initial_regime)}
        self.values: dict[str, Any] = free.case.values | free.state
        is_defined = np.isfinite(evaluate_all(self.drift.values(), self.values | at_start)).all(
            axis=0
        )
        report_missing(
            ~is_defined[free.valid],
            f"The rates of {equations.name} are undefined at its disease-free state, as S/(S + I) "
            "is where the hosts die out. Write the equations in shares of the population.",
        )
        self.valid = free.valid & is_defined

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
        return feedback_groups(self.free.infected, self.links)

    @cached_property
    def scope(self) -> dict[str, Any]:
        """The disease-free state on the axes (regime, time, set)."""
        return sampled_scope(self.equations, self.case.values) | self.free.state

    @cached_property
    def turnover(self) -> np.ndarray:
        """The typical rate at which the infected are gained and lost: the scale of the exponent."""
        infected = self.free.infected
        own = [
            magnitude(self.drift[s, s]) + total(noise[s, s] * noise[s, s] for noise in self.noises)
            for s in infected
        ]
        entries = np.median(evaluate_all([*own, *self.drift.values()], self.scope), axis=2).max(
            axis=1
        )
        matrices = as_matrices(entries[len(own) :], len(own))
        rates = np.maximum(entries[: len(own)].max(axis=0), spectral_radius(matrices))
        others = [source.rate * source.law.clock for source in self.equations.jumps]
        others += [] if self.equations.period is None else [1 / self.equations.period]
        fallback = evaluate_all(others, self.scope).max(axis=(0, 1, 2), initial=0)
        return np.where(rates > 0, rates, np.where(fallback > 0, fallback, 1))

    @cached_property
    def departures(self) -> Departures:
        """Where the equations do not follow these matrices."""
        return departures_from_jacobian(self.equations, self.case.values)

    @cached_property
    def reflections(self) -> list[Reflection]:
        """The noises that carry a driver through a bound, or an infected state through zero."""
        equations, infected = self.equations, self.free.infected
        found = reflections(equations, self.case.values, self.drivers, without=infected)
        return found + [r for r in reflections(equations, self.case.values, infected) if not r.side]

    def is_reflected(self, states: Iterable[str]) -> np.ndarray:
        """Mask the sets in which any of `states` is reflected."""
        masks = [reflection.sets for reflection in self.reflections if reflection.state in states]
        return np.any([np.zeros(self.case.size, bool), *masks], axis=0)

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

    def vanishes(self, bodies: Iterable[Expr], free: Iterable[str] = ()) -> np.ndarray:
        """Mask the sets where each expression is zero, whatever the values of `free` states."""
        return vanishes(bodies, self.equations, self.values, free)

    def noises_on(self, states: Sequence[str]) -> list[Expr]:
        """Return the noise and the jumps that act on some uninfected states."""
        found = [self.row(c, state) for c in self.equations.diffusion.values() for state in states]
        return found + [
            j.rate * self.row(j.effect, s) for j in self.equations.jumps for s in states
        ]

    def drifts_of(self, states: Sequence[str]) -> list[Expr]:
        """Return the noise-free drift and the impulses of some uninfected states."""
        vectors = [self.equations.mean_drift, *(train.effect for train in self.equations.impulses)]
        return [self.row(vector, state) for vector in vectors for state in states]

    def rests(self, *, noise: bool = True) -> np.ndarray:
        """Mask the sets in which the drivers stay as they are."""
        noises = self.noises_on(self.drivers) if noise else []
        return self.vanishes([*self.drifts_of(self.drivers), *noises])

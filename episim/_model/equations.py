"""A model's text resolved into expressions in states, numeric parameters, t and the regime."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from episim._errors import EpisimError
from episim._model.calculus import separate
from episim._model.expression import (
    MARK,
    ONE,
    REGIME,
    TIME,
    ZERO,
    Expr,
    call,
    choose,
    number,
    substitute,
    symbol,
    total,
    where,
)
from episim._model.fields import Formula
from episim._model.marks import NO_MARK, Law, Measure
from episim._model.parser import CONSTANTS, parse
from episim._model.parts import Jumps

if TYPE_CHECKING:
    from episim._model.model import Model

Vector = tuple[Expr, ...]  # one entry for each state


class JumpSource(NamedTuple):
    """One Poisson measure, whose Lévy measure is `rate` times the law's."""

    name: str
    rate: Expr
    law: Law
    effect: Vector
    compensated: bool

    @property
    def measure(self) -> Measure:
        """All marks, the small ones of an infinite measure included."""
        return Measure(self.law.simulated + self.law.small)

    def integrate(self, body: Expr) -> Expr:
        """Integrate over the Lévy measure."""
        if MARK in body.names:
            return self.rate * self.measure.integrate(body)
        if self.law.small:
            return where(call("==", body, 0), 0, body * math.inf)
        return self.rate * body


def in_order(definitions: Mapping[str, Expr], kind: str) -> dict[str, Expr]:
    """Expand definitions that refer to each other."""
    graph = {name: sorted(body.names & definitions.keys()) for name, body in definitions.items()}
    expanded: dict[str, Expr] = {}
    try:
        for name in graphlib.TopologicalSorter(graph).static_order():
            expanded[name] = substitute(definitions[name], expanded)
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise EpisimError(
            f"These {kind} are defined by each other: {circle}. Give one of them a number."
        ) from None
    return {name: expanded[name] for name in definitions}


class Equations:
    """The equations of one model, with derived, switched and time-dependent names expanded."""

    def __init__(self, model: Model) -> None:
        self.name = model.name
        self.states = tuple(model.drift)
        self.infected = tuple(model.infected)
        self.varying = frozenset([*self.states, TIME])
        self._met: dict[str, None] = {}

        switched = model.regimes.values if model.regimes else {}
        definitions = {k: parse(v) for k, v in model.params.items() if isinstance(v, str)}
        definitions |= {name: parse(body) for name, body in model.derived.items()}
        for name, values in switched.items():
            definitions[name] = choose(symbol(REGIME), map(parse, values))
        own = {*self.states, *model.params, *definitions}
        built_in = {name: number(value) for name, value in CONSTANTS.items()}
        if any(jumps.mark or jumps.measure for jumps in model.jumps.values()):
            built_in["z"] = symbol(MARK)
        definitions |= {name: value for name, value in built_in.items() if name not in own}
        self.definitions = in_order(definitions, "names")

        self.drift = self._vector(model.drift)
        self.diffusion = {name: self._vector(column) for name, column in model.diffusion.items()}
        self.jumps = tuple(self._source(name, jumps) for name, jumps in model.jumps.items())
        rows = model.regimes.generator if model.regimes else ()
        self.generator = tuple(tuple(map(self.resolve, row)) for row in rows)
        self.initial_regime = model.regimes.initial if model.regimes else 0
        self.new_infections = self._vector(model.new_infections) if model.new_infections else None
        self.period = None if model.period is None else self.resolve(model.period)
        ends = [model.bounds.get(state, (0.0, math.inf)) for state in self.states]
        self.lower = tuple(self.resolve(low) for low, _ in ends)  # type: ignore[arg-type]
        self.upper = tuple(self.resolve(high) for _, high in ends)  # type: ignore[arg-type]
        starts = {k: self.resolve(v) for k, v in model.initial.items() if isinstance(v, str)}
        self.initial = in_order(starts, "initial values")

        # The parameters that need a number, and all those that a user may set.
        self.inputs = tuple(k for k in self._met if k not in {*self.varying, MARK, REGIME})
        self.parameters = tuple(dict.fromkeys([*model.params, *self.inputs]))

    def resolve(self, source: Formula) -> Expr:
        """Parse one of the model's formulas and expand the names defined in the model."""
        expanded = substitute(parse(source), self.definitions)
        self._met |= dict.fromkeys(sorted(expanded.names))
        return expanded

    def _vector(self, formulas: Mapping[str, Formula]) -> Vector:
        return tuple(self.resolve(formulas.get(state, 0.0)) for state in self.states)

    def _source(self, name: str, jumps: Jumps) -> JumpSource:
        given = jumps.mark or jumps.measure
        law = given._resolve(self.resolve) if given else Law(NO_MARK, ZERO, {})
        rate = ONE if jumps.rate is None else self.resolve(jumps.rate)
        return JumpSource(name, rate, law, self._vector(jumps.effect), jumps.compensated)

    def coefficients(self) -> Iterator[tuple[str, Expr]]:
        """Yield every expression that moves the state, with a phrase that names it."""
        vectors = {"the drift of": self.drift}
        vectors |= {f"the noise {name} on": column for name, column in self.diffusion.items()}
        vectors |= {f"the effect of jumps {j.name} on": j.effect for j in self.jumps}
        for phrase, vector in vectors.items():
            yield from ((f"{phrase} {s}", e) for s, e in zip(self.states, vector, strict=True))
        yield from ((f"the rate of jumps {j.name}", j.rate) for j in self.jumps)
        yield from (("the generator", entry) for row in self.generator for entry in row)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether any coefficient holds t."""
        return any(TIME in body.names for _, body in self.coefficients())

    @property
    def regime_count(self) -> int:
        """The number of regimes, which is 1 without switching."""
        return len(self.generator) or 1

    def _integrate(self, body: Expr, measure: Measure) -> Expr:
        """Integrate over marks so that no adaptive integral holds a state or t."""
        factors, rest = separate(body, MARK, self.varying)
        exact = total(measure.integrate(shape) * factor for shape, factor in factors.items())
        return exact if rest is ZERO else exact + measure.integrate_by_rule(rest)

    def needs_rule(self, effect: Expr) -> bool:
        """Tell whether an effect mixes the mark with states, so that a fixed rule integrates it."""
        return separate(effect, MARK, self.varying)[1] is not ZERO

    def mean_jump(self, source: JumpSource) -> Vector:
        """Return ∫ effect ν(dz) over the jumps that are drawn one by one."""
        return tuple(
            source.rate * self._integrate(effect, source.law.simulated)
            if MARK in effect.names or source.law.small
            else source.rate * effect
            for effect in source.effect
        )

    @cached_property
    def drift_between_jumps(self) -> Vector:
        """The drift less the compensators."""
        means = [self.mean_jump(source) for source in self.jumps if source.compensated]
        return tuple(f - total(mean[i] for mean in means) for i, f in enumerate(self.drift))

    @cached_property
    def mean_drift(self) -> Vector:
        """The drift plus the mean effect of uncompensated jumps: the noise-free skeleton."""
        means = [self.mean_jump(source) for source in self.jumps if not source.compensated]
        return tuple(f + total(mean[i] for mean in means) for i, f in enumerate(self.drift))

    @cached_property
    def brownian_columns(self) -> tuple[Vector, ...]:
        """The diffusion, followed by the stand-ins for small jumps."""
        stand_ins = [c for j in self.jumps if j.law.small for c in self._small_jump_columns(j)]
        return (*self.diffusion.values(), *stand_ins)

    def _small_jump_columns(self, source: JumpSource) -> Iterator[Vector]:
        """Expand the effect in an orthonormal basis of L²(ν), which keeps its covariance."""
        small, shapes = source.law.small, []
        for effect in source.effect:
            factors, rest = separate(effect, MARK, self.varying)
            shapes += [shape for shape in factors if shape is not ONE]
            if rest is not ZERO or ONE in factors:
                shapes += [symbol(MARK), call("abs", symbol(MARK))]
        basis: list[Expr] = []
        for shape in dict.fromkeys(shapes):
            residual = shape - total(small.integrate(shape * unit) * unit for unit in basis)
            norm = small.integrate(residual * residual)
            is_new = call(">", norm, 1e-16 * small.integrate(shape * shape))
            basis.append(residual * where(is_new, norm**-0.5, 0))
            yield tuple(self._integrate(effect * basis[-1], small) for effect in source.effect)

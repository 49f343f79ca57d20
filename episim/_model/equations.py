"""A model's text resolved into expressions in states, numeric parameters, t and the regime."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from episim._errors import EpisimError
from episim._model.fields import Formula
from episim._model.marks import NO_MARK, UNIFORMS, Law, Measure
from episim._model.parts import Impulse, Jumps
from episim._symbolic.calculus import separate
from episim._symbolic.expression import (
    MARK,
    ONE,
    REGIME,
    TIME,
    ZERO,
    Expr,
    call,
    choose,
    largest,
    number,
    substitute,
    symbol,
    total,
    where,
)
from episim._symbolic.parser import CONSTANTS, parse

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

    @property
    def typical_effect(self) -> Vector:
        """The effect at one mark that does occur."""
        mark = substitute(self.law.draw, dict.fromkeys(UNIFORMS, number(0.37)))
        return tuple(substitute(entry, {MARK: mark}) for entry in self.effect)


class ImpulseTrain(NamedTuple):
    """One effect, added at each of `times` and then after every `interval`."""

    name: str
    effect: Vector
    times: tuple[Expr, ...]
    interval: Expr | None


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """The equations of one model, with derived, switched and time-dependent names expanded."""

    name: str
    states: tuple[str, ...]
    drift: Vector
    lower: Vector
    upper: Vector
    start: float  # the time of the initial state
    infected: tuple[str, ...] = ()
    diffusion: Mapping[str, Vector] = field(default_factory=dict)
    jumps: tuple[JumpSource, ...] = ()
    impulses: tuple[ImpulseTrain, ...] = ()
    generator: tuple[Vector, ...] = ()
    initial_regime: int = 0
    new_infections: Vector | None = None
    period: Expr | None = None
    initial: Mapping[str, Expr] = field(default_factory=dict)  # those that are formulas
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()  # the parameters that need a number
    parameters: tuple[str, ...] = ()  # all that a user may set

    @property
    def varying(self) -> frozenset[str]:
        """The names that change along a path."""
        return frozenset([*self.states, TIME])

    def held_at(self, time: Expr) -> Equations:
        """Return the equations with every coefficient as it is at one time, and no impulses."""

        def held(vector: Vector) -> Vector:
            return tuple(substitute(entry, {TIME: time}) for entry in vector)

        return replace(
            self,
            drift=held(self.drift),
            diffusion={name: held(column) for name, column in self.diffusion.items()},
            jumps=tuple(
                j._replace(rate=substitute(j.rate, {TIME: time}), effect=held(j.effect))
                for j in self.jumps
            ),
            impulses=(),
            generator=tuple(map(held, self.generator)),
            new_infections=self.new_infections and held(self.new_infections),
            period=None,
        )

    def coefficients(self) -> Iterator[tuple[str, Expr]]:
        """Yield every expression that moves the state, with a phrase that names it."""
        vectors = {"the drift of": self.drift}
        vectors |= {f"the noise {name} on": column for name, column in self.diffusion.items()}
        vectors |= {f"the effect of jumps {j.name} on": j.effect for j in self.jumps}
        vectors |= {f"the effect of impulse {i.name} on": i.effect for i in self.impulses}
        for phrase, vector in vectors.items():
            yield from ((f"{phrase} {s}", e) for s, e in zip(self.states, vector, strict=True))
        yield from ((f"the rate of jumps {j.name}", j.rate) for j in self.jumps)
        yield from (("the generator", entry) for row in self.generator for entry in row)

    @cached_property
    def moves(self) -> tuple[Vector, ...]:
        """Every way in which the states change: drift, noises, typical jumps and impulses."""
        jumps = [tuple(j.rate * entry for entry in j.typical_effect) for j in self.jumps]
        return (self.drift, *self.diffusion.values(), *jumps, *(i.effect for i in self.impulses))

    def moves_of(self, states: Iterable[str]) -> list[Expr]:
        """Return the entries of `moves` for some states, other than zeros."""
        rows = [self.states.index(state) for state in states]
        return [vector[i] for vector in self.moves for i in rows if vector[i] is not ZERO]

    def upstream(self, names: Iterable[str], skip: Iterable[str] = ()) -> list[str]:
        """Return the states among `names`, and all that act on them other than through `skip`."""
        allowed = set(self.states) - set(skip)
        found, pending = set(), allowed.intersection(names)
        while pending:
            found |= pending
            acting = {name for body in self.moves_of(pending) for name in body.names}
            pending = acting & allowed - found
        return [state for state in self.states if state in found]

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether there are impulses, or any coefficient holds t."""
        return bool(self.impulses) or any(TIME in body.names for _, body in self.coefficients())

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


def _definitions(model: Model) -> dict[str, Expr]:
    """Expand the names that stand for formulas."""
    switched = model.regimes.values if model.regimes else {}
    definitions = {k: parse(v) for k, v in model.params.items() if not isinstance(v, float)}
    definitions |= {name: parse(body) for name, body in model.derived.items()}
    for name, values in switched.items():
        definitions[name] = choose(symbol(REGIME), map(parse, values))
    own = {*model.drift, *model.params, *definitions}
    built_in = {name: number(value) for name, value in CONSTANTS.items()}
    if any(jumps.mark or jumps.measure for jumps in model.jumps.values()):
        built_in["z"] = symbol(MARK)
    definitions |= {name: value for name, value in built_in.items() if name not in own}
    return in_order(definitions, "names")


def resolve_equations(model: Model) -> Equations:
    """Parse a model's formulas, and expand the names that it defines."""
    states, definitions = tuple(model.drift), _definitions(model)
    met: dict[str, None] = {}  # names in the order of their first use

    def resolve(source: Formula) -> Expr:
        expanded = substitute(parse(source), definitions)
        met.update(dict.fromkeys(sorted(expanded.names)))
        return expanded

    def vector(formulas: Mapping[str, Formula]) -> Vector:
        return tuple(resolve(formulas.get(state, 0.0)) for state in states)

    def jump_source(name: str, jumps: Jumps) -> JumpSource:
        given = jumps.mark or jumps.measure
        law = given._resolve(resolve) if given else Law(NO_MARK, ZERO, {})
        rate = ONE if jumps.rate is None else resolve(jumps.rate)
        return JumpSource(name, rate, law, vector(jumps.effect), jumps.compensated)

    def impulse_train(name: str, impulse: Impulse) -> ImpulseTrain:
        effect, times = vector(impulse.effect), tuple(map(resolve, impulse.at))  # type: ignore[arg-type]
        interval = None if impulse.every is None else resolve(impulse.every)
        return ImpulseTrain(name, effect, times, interval)

    drift = vector(model.drift)
    diffusion = {name: vector(column) for name, column in model.diffusion.items()}
    jumps = tuple(jump_source(*item) for item in model.jumps.items())
    impulses = tuple(impulse_train(*item) for item in model.impulses.items())
    rows = model.regimes.generator if model.regimes else ()
    generator = tuple(tuple(map(resolve, row)) for row in rows)
    new_infections = vector(model.new_infections) if model.new_infections else None
    period = None if model.period is None else resolve(model.period)
    intervals = [train.interval for train in impulses if train.interval is not None]
    if period is None and intervals:
        period = largest(intervals)
    ends = [model.bounds.get(state, (0.0, math.inf)) for state in states]
    lower = tuple(resolve(low) for low, _ in ends)  # type: ignore[arg-type]
    upper = tuple(resolve(high) for _, high in ends)  # type: ignore[arg-type]
    starts = {k: resolve(v) for k, v in model.initial.items() if not isinstance(v, float)}
    inputs = tuple(name for name in met if name not in {*states, TIME, MARK, REGIME})
    return Equations(
        name=model.name,
        states=states,
        drift=drift,
        lower=lower,
        upper=upper,
        start=model.t_start,
        infected=tuple(model.infected),
        diffusion=diffusion,
        jumps=jumps,
        impulses=impulses,
        generator=generator,
        initial_regime=model.regimes.initial if model.regimes else 0,
        new_infections=new_infections,
        period=period,
        initial=in_order(starts, "initial values"),
        definitions=definitions,
        inputs=inputs,
        parameters=tuple(dict.fromkeys([*model.params, *inputs])),
    )

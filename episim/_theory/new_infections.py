"""Which terms of the infected equations are new infections, whatever their spelling.

The equations are multiplied out. New infections are then:

1. gains that are not linear in the states, unless another infected state loses them and no
   uninfected one does;
2. linear gains that saturate, as β·N·I does in β·I·(N − I);
3. losses that only reduce such a gain, as in (1 − p)·β·S·I.

Infected states that feed each other, and have none of these, take their linear gains.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from episim._model.equations import Equations
from episim._symbolic.calculus import derivative, feedback_groups
from episim._symbolic.enclosure import Enclosure, Interval
from episim._symbolic.expansion import Expander, Factors, Term, sum_of
from episim._symbolic.expression import ZERO, Expr, substitute


class _Flow(NamedTuple):
    """One term of the drift of `state`."""

    state: str
    position: int
    term: Term
    is_gain: bool
    rate: Factors  # those without states
    mass: Factors  # those with states

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(factor.names for factor, _ in self.mass))

    @property
    def is_linear(self) -> bool:
        return [(factor.op, power) for factor, power in self.mass] == [("name", 1)]


def _divides(part: Factors, whole: Factors) -> bool:
    powers = dict(whole)
    return all(powers.get(factor, 0) / power >= 1 for factor, power in part)


def _is_share_of(flow: _Flow, other: _Flow) -> bool:
    """Tell whether one flow is a multiple of the other. Bare numbers match only each other."""
    alike = bool(other.rate) or not flow.rate
    return flow.mass == other.mass and alike and _divides(other.rate, flow.rate)


@functools.lru_cache(maxsize=4096)
def _is_negative(factor: Expr) -> bool:
    """Tell a factor, such as expm1(-a*I), that is at most zero for positive names."""
    return bool(Enclosure([factor])(dict.fromkeys(factor.names, Interval(0, np.inf))).high[0] <= 0)


def _flows(equations: Equations) -> list[_Flow]:
    expander, found = Expander(equations.states), []
    for state, drift in zip(equations.states, equations.mean_drift, strict=True):
        for position, term in enumerate(expander(drift)):
            flips = sum(power for factor, power in term.factors if _is_negative(factor))
            rate, mass = term.split(equations.states)
            is_gain = (term.weight > 0) == (flips % 2 == 0)
            found.append(_Flow(state, position, term, is_gain, rate.factors, mass))
    return found


class _Sorter:
    def __init__(self, equations: Equations) -> None:
        self.states, self.infected = equations.states, frozenset(equations.infected)
        self.by_mass: dict[Factors, list[_Flow]] = {}
        self.rows: dict[str, list[_Flow]] = {state: [] for state in equations.infected}
        for flow in _flows(equations):
            self.by_mass.setdefault(flow.mass, []).append(flow)
            if flow.state in self.infected and flow.names & self.infected:
                self.rows[flow.state].append(flow)

    def _opposites(self, flow: _Flow) -> list[_Flow]:
        """List the flows that go the other way, for the states that this one depends on."""
        alike = self.by_mass[flow.mass]
        return [f for f in alike if f.is_gain != flow.is_gain and f.state in flow.names]

    def _is_mirrored(self, flow: _Flow) -> bool:
        """Tell whether an uninfected state loses what this one gains, or the other way round."""
        others = (other for other in self._opposites(flow) if other.state not in self.infected)
        return any(_is_share_of(flow, other) or _is_share_of(other, flow) for other in others)

    def is_transfer(self, gain: _Flow) -> bool:
        """Tell whether a gain is a share of what its source loses."""
        losses = (loss for loss in self._opposites(gain) if loss.state in self.infected)
        return any(
            _is_share_of(gain, loss) and (loss.state != gain.state or loss.rate != gain.rate)
            for loss in losses
        )

    def _saturating(self, row: list[_Flow]) -> list[_Flow]:
        """Find pairs such as β·N·I and −β·I·x, in which x counts against a population N."""
        pairs: list[tuple[_Flow, _Flow, Any, bool]] = []
        for first in row:
            for second in (flow for flow in row if flow.is_gain != first.is_gain):
                ratio = first.term.times(second.term.raised_to(-1))
                population, extra = ratio.split(self.states)
                above = frozenset(pair for pair in second.rate if pair[1] > 0)
                shares_rate = _divides(above, first.rate) and (
                    above or not any(p > 0 for _, p in first.rate)
                )
                if [(f.op, power) for f, power in extra] == [("name", -1)] and shares_rate:
                    size = f"{population.weight:.9e}", population.factors
                    pairs.append((first, second, size, next(iter(extra))[0].value in self.infected))
        sizes = {size for first, _, size, by_infected in pairs if first.is_gain and by_infected}
        sizes = sizes or {size for first, _, size, _ in pairs if first.is_gain}
        return [
            flow for first, second, size, _ in pairs if size in sizes for flow in (first, second)
        ]

    def by_contact(self) -> dict[str, list[_Flow]]:
        """Apply the three rules."""
        chosen: dict[_Flow, None] = {}
        for row in self.rows.values():
            nonlinear = [flow for flow in row if not flow.is_linear]
            gains = [
                f
                for f in nonlinear
                if f.is_gain and (self._is_mirrored(f) or not self.is_transfer(f))
            ]
            masses = {gain.mass for gain in gains}
            mirrored = [f for f in nonlinear if f.mass in masses and self._is_mirrored(f)]
            chosen |= dict.fromkeys([*gains, *mirrored, *self._saturating(row)])
        found = {}
        for state, row in self.rows.items():
            multiples = [
                flow
                for flow in row
                if flow in chosen or any(_is_multiple(flow, other) for other in chosen)
            ]
            # A loss reduces only a gain from the same source. Absorbing virions is no such loss.
            sources = {flow.names & self.infected for flow in multiples if flow.is_gain}
            found[state] = [flow for flow in multiples if flow.names & self.infected in sources]
        return found


def _is_multiple(flow: _Flow, other: _Flow) -> bool:
    if other.is_linear:  # its reductions have saturating terms of their own
        return False
    return (bool(other.rate) or not flow.rate) and _divides(other.term.factors, flow.term.factors)


def _links(vector: Mapping[str, Expr], infected: Iterable[str]) -> set[tuple[str, str]]:
    """Return the (target, source) whose derivative at zero infection is not plainly zero."""
    absent = dict.fromkeys(infected, ZERO)
    return {
        (target, source)
        for target, body in vector.items()
        for source in body.names.intersection(absent)
        if substitute(derivative(body, source), absent) is not ZERO
    }


@functools.lru_cache(maxsize=64)
def new_infections(equations: Equations) -> list[Expr] | None:
    """Return the new infections in each infected state, or None if they cannot be told."""
    infected, rows = equations.infected, [equations.states.index(s) for s in equations.infected]
    if equations.new_infections is not None:
        return [equations.new_infections[i] for i in rows]
    sorter = _Sorter(equations)
    chosen = sorter.by_contact()

    def as_sums() -> dict[str, Expr]:
        return {state: sum_of(flow.term for flow in flows) for state, flows in chosen.items()}

    drift = {state: equations.mean_drift[i] for state, i in zip(infected, rows, strict=True)}
    contacts = _links(as_sums(), infected)
    for group in feedback_groups(infected, _links(drift, infected)):
        if any(target in group and source in group for target, source in contacts):
            continue
        gains = [f for s in group for f in sorter.rows[s] if f.is_gain and f.names & set(group)]
        gains = [flow for flow in gains if not sorter.is_transfer(flow)]
        if len(group) > 1 and not gains:
            return None
        for gain in gains:
            row, own = sorter.rows[gain.state], chosen[gain.state]
            reductions = [
                flow
                for flow in row
                if gain.rate and _is_share_of(flow, gain) and flow.rate != gain.rate
            ]
            own += [flow for flow in (gain, *reductions) if flow not in own]
    return list(as_sums().values())

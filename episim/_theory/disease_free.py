"""The state that a model settles in without infection."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from episim._engine.probing import has_disease_free_state, is_linear
from episim._ensemble.sweep import Case
from episim._errors import EpisimError
from episim._model.proofs import is_periodic, vanishes
from episim._model.sizes import typical_state
from episim._model.timing import long_run_start
from episim._symbolic.evaluate import distinct_rows, evaluate_all
from episim._symbolic.expression import REGIME, TIME, ZERO, substitute
from episim._theory.field import NEUTRAL, Field, eigenvalues
from episim._theory.orbit import Orbit, periodic_point
from episim._theory.results import report_missing
from episim._theory.settling import find_cycle, settle
from episim._theory.totals import Totals, conserved_totals


class DiseaseFree:
    """The attractor that the noise-free equations reach without infection.

    In a closed population it is the one reached if those infected at the start recover without
    infecting anyone.

    Attributes
    ----------
    free : list of str
        The uninfected ones among `states`, which by default are those that act on the infection.
    state : dict
        A point of the attractor at the time `start`. Other states keep their initial value.
    valid : ndarray of bool
        The sets that have a bounded attractor.
    is_fixed : ndarray of bool
        The sets in which `state` is the equilibrium of the drift, averaged over any seasons.
    period : ndarray
        The period with which the attractor returns to `state`; NaN where none is known.
    """

    def __init__(self, case: Case, states: Sequence[str] | None = None) -> None:
        self.case, equations = case, case.equations
        self.infected = list(equations.infected)
        involved = equations.upstream(self.infected) if states is None else states
        self.free = [state for state in involved if state not in self.infected]
        self.field = Field(case, self.free, self.infected)
        self.start = long_run_start(equations, case.values)

        typical = typical_state(equations, case.values)
        given = np.array([case.values[state] for state in [*self.free, *self.infected]]).T
        self._typical = np.array([typical[state] for state in [*self.free, *self.infected]]).T
        self._initial, self._is_unset = (
            np.where(np.isnan(given), self._typical, given),
            np.isnan(given).any(),
        )

        first = self._initial[:, : len(self.free)]
        outcome = settle(self.field, first)
        self._neutral = self._count_neutral(outcome.state) * outcome.rests
        if self._neutral.any() or (outcome.is_bounded & ~outcome.rests).any():
            if self._is_unset and (self._neutral.any() or self._totals.number.any()):
                raise self._needs_initial()
            if self._totals.number.any():
                first = first + self._recovered()
                outcome = settle(self.field, first)
        elif np.isnan(given[:, : len(self.free)]).any() and not self.field.is_affine:
            self._check_unique(first, outcome.state)

        self.valid, self.is_fixed, self._sizes = outcome.is_bounded, outcome.rests, outcome.peak
        self._point, self.period = outcome.state, np.full(case.size, np.nan)
        self._find_orbits(first)
        self.state: dict[str, Any] = {s: np.nan_to_num(case.values[s]) for s in equations.states}
        self.state |= dict.fromkeys(self.infected, np.zeros(case.size))
        self.state |= dict(zip(self.free, np.where(self.valid, self._point.T, np.nan), strict=True))

    @functools.cached_property
    def _whole_field(self) -> Field:
        return Field(self.case, [*self.free, *self.infected])

    @functools.cached_property
    def _totals(self) -> Totals:
        return conserved_totals(self.case, [*self.free, *self.infected])

    def _count_neutral(self, x: np.ndarray) -> np.ndarray:
        rates = np.abs(eigenvalues(self.field.slope(x)))
        return (rates <= NEUTRAL * rates.max(axis=-1, keepdims=True, initial=0)).sum(axis=-1)

    def _needs_initial(self) -> EpisimError:
        return EpisimError(
            f"The disease-free state of {self.case.equations.name} depends on where it starts. "
            f"Give `initial` for {', '.join([*self.free, *self.infected])}."
        )

    def _check_unique(self, start: np.ndarray, reached: np.ndarray) -> None:
        """Without an initial state, ask for one if starts far apart end differently."""
        for factor in (1e-4, 1e4):
            other = settle(
                self.field,
                np.clip(factor * start, self.field.lower, (start + self.field.upper) / 2),
            )
            differs = np.abs(other.state - reached) > 1e-6 * np.abs(reached)
            if (differs.any(axis=-1) & other.rests).any():
                raise self._needs_initial()

    def _recovered(self) -> np.ndarray:
        """Share out the initially infected so that conserved totals hold."""
        count, (projector, units) = len(self.free), self._totals
        is_free = np.arange(units.shape[-1]) < count
        # With almost nobody to infect, only recovery is left in the drift.
        emptied = np.where(is_free, 1e-15 * self._initial, self._typical)
        inflow = self._whole_field(emptied) - self._whole_field(emptied * is_free)
        inflow = (np.nan_to_num(inflow).clip(0) / units)[:, :count]
        spread = projector[..., :count] * inflow[:, None, :]
        missing = projector[..., count:] @ (self._initial / units)[:, count:, None]
        amounts = np.linalg.pinv(spread @ projector[:, :count, :], rtol=1e-10) @ missing
        return (np.swapaxes(spread, -1, -2) @ amounts)[..., 0] * units[:, :count]

    def _find_orbits(self, first: np.ndarray) -> None:
        """Replace the averaged equilibrium by a point of the periodic orbit or of the cycle."""
        equations, values = self.case.equations, self.case.values
        rows, absent = map(equations.states.index, self.free), dict.fromkeys(self.infected, ZERO)
        vectors = [equations.mean_drift, *(train.effect for train in equations.impulses)]
        moves = [substitute(vector[i], absent) for i in rows for vector in vectors]
        is_forced = any(TIME in body.names for body in moves) or any(
            body is not ZERO for k, body in enumerate(moves) if k % len(vectors)
        )
        if any(REGIME in body.names for body in moves):
            return
        if equations.depends_on_time and equations.period is not None:
            self.period = evaluate_all([equations.period], values)[0]
        if not is_forced:
            self._find_cycles()
            return
        point = dict(zip(self.free, self._point.T, strict=True))
        rests = self.is_fixed & vanishes(moves, equations, values | point)
        sets = np.flatnonzero(
            self.valid & ~(rests & self.field.is_affine) & np.isfinite(self.period)
        )
        if not sets.size:
            return
        # Only an affine system has one orbit wherever it starts.
        start = self._point if self.field.is_affine else first
        names = sorted(set().union(*(body.names for body in moves)) & values.keys() - {*self.free})
        schedule = evaluate_all(
            [e for k in equations.impulses for e in (*k.times, k.interval or ZERO)], values
        )
        table = np.column_stack([start, self.period, *schedule, *(values[name] for name in names)])
        _, position = distinct_rows(table[sets])
        distinct = sets[np.unique(position, return_index=True)[1]]
        orbit = self.orbit._replace(point=start).take(distinct)
        found = periodic_point(orbit, is_affine=self.field.is_affine)[position]
        is_lost = np.isnan(found).any(axis=-1)
        self._point[sets] = np.where(is_lost[:, None], start[sets], found)
        self.period[sets[is_lost]], self.is_fixed[sets] = np.nan, False

    def _find_cycles(self) -> None:
        for k in np.flatnonzero(self.valid & ~self.is_fixed):
            self._point[k], period = find_cycle(self.field.take([k]), tuple(self._point[k]))
            # A cycle of its own and a season seldom share a period.
            self.period[k] = np.nan if self.case.equations.depends_on_time else period

    @property
    def orbit(self) -> Orbit:
        """The attractor, for the sets that have a `period`."""
        return Orbit(self.case, self.free, self._point, self._sizes, self.start, self.period)

    def ends_after_outbreak(self, sets: np.ndarray) -> np.ndarray:
        """Mask those of `sets` in which an epidemic uses up what feeds it, and so ends.

        That takes a supply which nothing restores, and is then decided by following the epidemic.
        """
        ends = np.zeros(self.case.size, bool)
        if self._neutral[sets].any():
            sets = sets[(self._neutral > self._totals.number)[sets]]
        if not self._neutral[sets].any():
            return ends
        is_infected = np.arange(self._initial.shape[-1]) >= len(self.free)
        start = np.where(is_infected & (self._initial == 0), 1e-6 * self._typical, self._initial)
        outcome = settle(self._whole_field.take(sets), start[sets], tolerance=1e-6)
        left = np.abs(outcome.state) / outcome.peak
        ends[sets] = (left[:, is_infected] <= np.where(outcome.rests, 0, 1e-6)[:, None]).all(
            axis=-1
        )
        return ends


def linearised_at(case: Case) -> DiseaseFree:
    """Return the disease-free state, valid only where a rare infection there has a growth rate."""
    equations, name = case.equations, case.equations.name
    infected = ", ".join(equations.infected)
    if not infected:
        raise EpisimError(f"{name} names no infected states. Give infected=[...].")
    periodic = is_periodic(equations, case.values)
    report_missing(
        ~periodic,
        f"The coefficients or impulses of {name} vary with t but do not repeat with its `period`, "
        "so it has no long-run threshold. Give the period if there is one, as in "
        'model.replace(period="2*pi"), or hold the rates at one time with es.r0(model, at=...).',
    )
    exists = has_disease_free_state(equations, case.values)
    report_missing(
        ~exists,
        f"{name} has no disease-free state: {infected} do not stay at zero. Remove any inflow of "
        "infection from outside, or complete `infected`.",
    )
    linear = is_linear(equations, case.values)
    report_missing(
        ~linear[exists],
        f"{name} has no linearisation at its disease-free state, because of a term such as "
        "sqrt(I). Simulate it and use ds.epi.extinction().",
    )
    free = DiseaseFree(case)
    report_missing(
        ~free.valid,
        f"{name} has no disease-free state: without infection, {', '.join(free.free)} do not "
        "settle within their bounds. Look for growth that nothing limits, or a loss that goes on "
        "at zero.",
    )
    free.valid = free.valid & periodic & linear
    return free

"""The periodic course of the uninfected states, and what accumulates along it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from episim._ensemble.sweep import Case
from episim._model.formulas import constant_scope
from episim._model.sizes import bounds_of, peak_magnitudes
from episim._model.timing import timetable
from episim._symbolic.calculus import magnitude
from episim._symbolic.evaluate import Evaluator
from episim._symbolic.expression import TIME, ZERO, Expr, substitute, symbol, total
from episim._symbolic.pieces import INSIDE, hold_switches
from episim._theory.field import as_matrices, solve_each, spectral_radius
from episim._theory.settling import BATCH, follow

_TOLERANCE, _MOST_STEPS = 1e-11, 50_000
# The solver finds its own steps, and only needs pieces on the scale of each pulse.
_STEPS_IN_PERIOD, _CHANGE_IN_STEP = 32, 6.0
_NUDGE = 1e-3  # of a state's size, for differences


class Passenger(NamedTuple):
    """A quantity that is carried along an orbit, with its drift and its change at each impulse."""

    drift: Expr
    effects: Sequence[Expr]
    start: np.ndarray
    least: np.ndarray  # the size below which its error is absolute


class Orbit(NamedTuple):
    """For each set of `case`, the `point` of some states at the time `start`, and their period."""

    case: Case
    states: Sequence[str]
    point: np.ndarray  # (set, state)
    sizes: np.ndarray  # (set, state)
    start: np.ndarray
    period: np.ndarray

    def take(self, sets: np.ndarray) -> "Orbit":
        """Select some parameter sets, perhaps more than once."""
        return Orbit(self.case.take(sets), self.states, *(column[sets] for column in self[2:]))

    def one_period(self, passengers: Mapping[str, Passenger] | None = None) -> np.ndarray:
        """Return the states and then the passengers after one period; NaN if that fails."""
        equations, passengers = self.case.equations, passengers or {}
        absent = dict.fromkeys(equations.infected, ZERO)
        rows, carried = [equations.states.index(s) for s in self.states], passengers.values()
        names = [*self.states, *passengers]
        drifts = [*(equations.mean_drift[i] for i in rows), *(p.drift for p in carried)]
        drift = Evaluator(hold_switches(substitute(f, absent), TIME, names) for f in drifts)
        effects = [
            Evaluator(
                [
                    *(substitute(train.effect[i], absent) for i in rows),
                    *(p.effects[k] for p in carried),
                ]
            )
            for k, train in enumerate(equations.impulses)
        ]
        x = np.column_stack([self.point, *(p.start for p in carried)])
        least = np.column_stack([1e-3 * self.sizes, *(p.least for p in carried)])
        batches = np.array_split(np.arange(len(x)), -(-len(x) // BATCH))
        return np.concatenate(
            [
                self.take(sets)._solve(names, drift, effects, x[sets], least[sets])
                for sets in batches
            ]
        )

    def _solve(
        self,
        names: list[str],
        drift: Evaluator,
        effects: list[Evaluator],
        x: np.ndarray,
        least: np.ndarray,
    ) -> np.ndarray:
        equations, values = self.case.equations, self.case.values
        table = timetable(
            equations,
            values,
            self.start,
            self.start + self.period,
            self.period / _STEPS_IN_PERIOD,
            _CHANGE_IN_STEP,
        )
        constants = constant_scope(equations, values)
        rows = [equations.states.index(state) for state in self.states]
        low, high = (ends[rows].T for ends in bounds_of(equations, values))
        failed, previous = ~np.isfinite(x).all(axis=-1), -1
        x = np.nan_to_num(x)

        def scope(y: np.ndarray, time: np.ndarray) -> dict[str, np.ndarray]:
            return constants | dict(zip(names, y.T, strict=True)) | {TIME: time}

        for piece in table.positions():
            here, is_new = table.pieces.take(piece), piece != previous
            for effect, counts in zip(effects, table.impulses[:, piece] * is_new, strict=True):
                for count in range(int(counts.max())):
                    x = np.where((counts > count)[:, None], x + effect(scope(x, here.left)).T, x)
            # Beyond a bound, paths no longer follow these equations.
            state, slack = x[:, : len(rows)], 1e-9 * self.sizes
            failed |= ((state < low - slack) | (state > high + slack)).any(axis=-1)
            length, inside = (here.right - here.left) * (is_new & ~failed), {INSIDE: here.inside}

            def slope(s: float, y: np.ndarray) -> np.ndarray:
                rates = drift(scope(y, here.left + s * length) | inside).T  # noqa: B023
                return np.where(length[:, None] > 0, rates * length[:, None], 0)  # noqa: B023

            course = follow(slope, x, least, _TOLERANCE, _MOST_STEPS)
            if not course.is_finished:
                return np.full(x.shape, np.nan)
            x, previous = course.end, piece
        return np.where(failed[:, None], np.nan, x)

    def means(self, bodies: Sequence[Expr], gains: Sequence[Sequence[Expr]]) -> np.ndarray:
        """Return each body's long-run mean, with its `gains` at impulses spread over time."""
        equations = self.case.equations
        at_point = constant_scope(equations, self.case.values) | dict(
            zip(self.states, self.point.T, strict=True)
        )
        sizes = peak_magnitudes(map(magnitude, bodies), equations, at_point) * self.period
        sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        passengers = {
            f"$sum{k}": Passenger(body, gains[k], np.zeros(len(self.period)), sizes[k] / 100)
            for k, body in enumerate(bodies)
        }
        return self.one_period(passengers)[:, len(self.states) :].T / self.period

    def floquet_exponent(
        self, drift: Sequence[Expr], impulses: Sequence[Sequence[Expr]]
    ) -> np.ndarray:
        """Return the growth rate of dy/dt = A·y, where impulse k adds Cₖ·y; all row by row."""
        from scipy.linalg import matrix_balance

        equations, size, count = self.case.equations, len(self.period), round(len(drift) ** 0.5)
        at_point = self.case.values | dict(zip(self.states, self.point.T, strict=True))
        typical = as_matrices(np.nan_to_num(peak_magnitudes(drift, equations, at_point)), count)
        units = np.array([matrix_balance(m, permute=False, separate=True)[1][0] for m in typical])
        y, unit = ([symbol(f"${name}{i}") for i in range(count)] for name in ("y", "unit"))

        def applied(matrix: Sequence[Expr]) -> list[Expr]:
            return [
                total(matrix[i * count + j] * y[j] * unit[j] for j in range(count)) / unit[i]
                for i in range(count)
            ]

        # The growth is taken out of y and summed apart, so that nothing overflows.
        change, kicks = applied(drift), [applied(matrix) for matrix in impulses]
        growth = total(map(Expr.__mul__, y, change)) / total(map(Expr.__mul__, y, y))
        basis = np.eye(count) + 1  # positive, as the solutions then stay
        copies, starts = self.take(np.repeat(np.arange(size), count)), np.tile(basis, (size, 1))
        copies.case.values.update(
            {u.value: np.repeat(units[:, i], count) for i, u in enumerate(unit)}
        )
        least = np.ones(size * count)
        passengers = {
            y[i].value: Passenger(
                change[i] - growth * y[i], [kick[i] for kick in kicks], starts[:, i], 1e-6 * least
            )
            for i in range(count)
        }
        passengers["$log"] = Passenger(growth, [ZERO] * len(kicks), 0 * least, least)
        ends = copies.one_period(passengers)[:, len(self.states) :].reshape(size, count, count + 1)
        logs = ends[..., -1:]
        images = ends[..., :-1] * np.exp(logs - logs.max(axis=1, keepdims=True))
        with np.errstate(divide="ignore"):
            radius = np.log(spectral_radius(np.linalg.inv(basis) @ images))
        return (logs.max(axis=(1, 2)) + radius) / self.period


def periodic_point(orbit: Orbit, *, is_affine: bool) -> np.ndarray:
    """Return the point of the stable periodic orbit that `orbit.point` leads to, or NaN.

    After some whole periods, implicit steps of ever more periods converge as Newton's method
    does, but keep conserved totals and pass unstable orbits by.
    """
    equations, count = orbit.case.equations, len(orbit.states)
    rows = [equations.states.index(state) for state in orbit.states]
    low, high = (ends[rows].T for ends in bounds_of(equations, orbit.case.values))
    for _ in range(0 if is_affine else 6):
        orbit = orbit._replace(point=orbit.one_period())
    x, found = orbit.point.copy(), np.zeros(len(orbit.point), bool)
    periods, identity = 1e6 if is_affine else 1.0, np.eye(count)
    for _ in range(40):
        sets = np.flatnonzero(~found & np.isfinite(x).all(axis=-1))
        if not sets.size:
            break
        sizes = np.maximum(np.abs(x[sets]), orbit.sizes[sets] * (1 if is_affine else 1e-6))
        nudges = _NUDGE * sizes * np.where(x[sets] + _NUDGE * sizes > high[sets], -1, 1)
        starts = x[sets, None] + np.vstack([np.zeros(count), identity]) * nudges[:, None]
        copies = orbit.take(np.repeat(sets, count + 1))._replace(point=starts.reshape(-1, count))
        ends = copies.one_period().reshape(starts.shape) / sizes[:, None]
        slope = np.swapaxes((ends[:, 1:] - ends[:, :1]) * (sizes / nudges)[..., None], 1, 2)
        excess = spectral_radius(slope) - 1
        damping = np.maximum(1 / periods, 2 * excess)[:, None, None]
        change = solve_each((1 + damping) * identity - slope, ends[:, 0] - x[sets] / sizes)
        reach = 1 if is_affine else 0.9  # of the way to a bound
        ends_allowed = (x[sets] + reach * (bound[sets] - x[sets]) for bound in (low, high))
        x[sets] = np.clip(x[sets] + change * sizes, *ends_allowed)
        found[sets] = (np.abs(change).max(axis=-1) < 1e-8) & (excess < 1e-6) & (periods >= 1e4)
        periods = min(8 * periods, 1e6)
    return np.where(found[:, None], x, np.nan)

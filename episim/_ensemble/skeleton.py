"""A model's noise-free skeleton, solved at once for many parameter sets."""

from collections.abc import Mapping, Sequence

import numpy as np

from episim._engine.block import Block
from episim._engine.probing import is_singular
from episim._engine.program import IS_LINEAR, IS_SINGULAR, Program, local_rates
from episim._engine.schemes import DEFAULT
from episim._ensemble.sweep import Case
from episim._ensemble.timeline import make_schedule
from episim._errors import EpisimError
from episim._model.equations import Equations, ImpulseTrain, Vector
from episim._model.formulas import in_each_regime, regime_weights
from episim._symbolic.evaluate import Evaluator
from episim._symbolic.expression import INFINITY, REGIME, TIME, ZERO, Expr, symbol, total

# A set whose fastest rate times the horizon is larger would take seconds by itself.
MAX_STIFFNESS = 2e5


class Skeleton:
    """dx/dt = the mean drift, followed by the running integral of each of `integrands`.

    Regimes are averaged over their stationary law. `case` supplies that law.
    """

    def __init__(self, case: Case, integrands: Sequence[Expr] = ()) -> None:
        self._case = case
        self.states = case.model.states
        self.drift = tuple(map(self.average, (*case.equations.mean_drift, *integrands)))
        self.impulses = [
            train._replace(effect=tuple(map(self.average, train.effect)))
            for train in case.equations.impulses
        ]
        self.equations = _drift_only(case.equations, self.drift, self.impulses)
        self._programs: dict[bool, tuple[Program, Evaluator]] = {}
        starts = dict.fromkeys(self.equations.states, np.zeros(case.size))
        singular = is_singular(self.equations, starts | case.values).any()
        self._facts = {IS_LINEAR: 0.0, IS_SINGULAR: float(singular)}
        count = len(self.states)
        rate, _ = local_rates(self.states, self.drift[:count], ())
        self._limits = Evaluator([rate, *case.equations.lower, *case.equations.upper])
        self._start = Evaluator(map(symbol, self.states))

    def average(self, body: Expr) -> Expr:
        """Average an expression over the regimes."""
        if REGIME not in body.names:
            return body
        equations = self._case.equations
        weights = regime_weights(equations, self._case.values)[0]
        if np.isnan(weights).any():
            raise EpisimError(
                f"The regimes of {equations.name} have no single stationary law to average over. "
                "Give each switched name one value in `params`."
            )
        return total(w * v for w, v in zip(weights, in_each_regime(equations, body), strict=True))

    def solve(self, values: Mapping[str, np.ndarray], times: np.ndarray, dt: float) -> np.ndarray:
        """Return the states, then the integrals, as (variable, set, time).

        A set is NaN if it starts out of bounds, is too stiff, or explodes.
        """
        start, t_start = self._start(values), self.equations.start
        rate, *ends = self._limits({**values, TIME: t_start})
        low, high = np.split(np.array(ends), 2)
        usable = ((start >= low) & (start <= high)).all(axis=0)
        usable &= rate * (times[-1] - t_start) <= MAX_STIFFNESS
        paths = np.full((len(self.drift), len(usable), len(times)), np.nan)
        if usable.any():
            schedule = make_schedule(times, dt, t_start)
            program, inputs = self._program(bool(schedule.fractions.any()))
            table = inputs({**values, **self._facts})[:, usable]
            registers = dict(zip(program.states, start[:, usable], strict=False))
            sets = dict.fromkeys(self.equations.states, np.zeros(usable.sum()))
            sets |= {name: column[usable] for name, column in values.items()}
            block = Block(program, table, registers, np.zeros(1, np.uint64), sets)
            paths[:, usable] = block.advance(schedule)[:, :, 0]
        return paths

    def _program(self, saves_between_steps: bool) -> tuple[Program, Evaluator]:
        if saves_between_steps not in self._programs:
            program = Program(self.equations, DEFAULT, saves_between_steps)
            self._programs[saves_between_steps] = program, Evaluator(program.inputs)
        return self._programs[saves_between_steps]


def _drift_only(equations: Equations, drift: Vector, impulses: Sequence[ImpulseTrain]) -> Equations:
    """Return noise-free equations with a drift that may be longer by some unbounded states.

    This cannot be a `Model`, since the mean of a jump may be an integral that text cannot say.
    """
    added = len(drift) - len(equations.states)
    return Equations(
        name=equations.name,
        states=(*equations.states, *(f"$integral{k}" for k in range(added))),
        drift=drift,
        lower=(*equations.lower, *[-INFINITY] * added),
        upper=(*equations.upper, *[INFINITY] * added),
        start=equations.start,
        definitions=equations.definitions,
        impulses=tuple(i._replace(effect=(*i.effect, *[ZERO] * added)) for i in impulses),
    )

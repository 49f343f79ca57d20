"""The state that a model settles in without infection."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from episim._engine.probing import has_disease_free_state, is_linear
from episim._ensemble.sweep import Case
from episim._ensemble.validity import check_period
from episim._errors import EpisimError
from episim._model.equations import Equations
from episim._model.expression import Expr
from episim._theory.field import Field, leading_eigenvalue
from episim._theory.results import report_missing

_MAX_ITERATIONS = 400


def movers(equations: Equations, state: str) -> list[Expr]:
    """Return the drift, noise and jump effects of one state."""
    vectors = [equations.drift, *equations.diffusion.values(), *(j.effect for j in equations.jumps)]
    return [vector[equations.states.index(state)] for vector in vectors]


def upstream(equations: Equations, names: Iterable[str], skip: Iterable[str] = ()) -> list[str]:
    """Return the states among `names`, and all that act on them other than through `skip`."""
    allowed = set(equations.states) - set(skip)
    found, pending = set(), allowed.intersection(names)
    while pending:
        found |= pending
        acting = {name for s in pending for body in movers(equations, s) for name in body.names}
        pending = acting & allowed - found
    return [state for state in equations.states if state in found]


def settle(field: Field, x: np.ndarray) -> np.ndarray:
    """Follow the flow to rest by implicit steps that grow; NaN where it does not come to rest.

    Unlike Newton's method this keeps conserved totals, and passes unstable equilibria by.
    """
    if not field.states:
        return x
    identity, stretch = np.eye(len(field.states)), 0.05
    for _ in range(_MAX_ITERATIONS):
        slope = np.nan_to_num(field.slope(x), posinf=0, neginf=0)
        fastest = np.abs(slope).max(axis=(-1, -2))
        damping = np.maximum(
            np.where(fastest > 0, fastest, 1) / stretch, 2 * leading_eigenvalue(slope)
        )
        change = np.linalg.solve(damping[:, None, None] * identity - slope, field(x)[..., None])[
            ..., 0
        ]
        size = np.abs(x).max(axis=-1, keepdims=True)
        at_rest = (np.abs(change) <= 1e-9 * size + 1e-100).all(axis=-1) & (size[:, 0] < 1e60)
        x = np.clip(x + change, field.lower, np.minimum(field.upper, 1e61))
        if stretch >= 1e6 and (at_rest | ~(size[:, 0] < 1e60)).all():
            break
        stretch = min(stretch * 2.5, 1e6)
    vanishes = np.abs(x) <= 1e-13 * np.abs(x).max(axis=-1, keepdims=True) + 1e-90
    return np.where(at_rest[:, None], np.where(vanishes, 0, x), np.nan)


class DiseaseFree:
    """The disease-free equilibrium of the noise-free equations, averaged over the environment.

    Where there are many, it is the one reached if those infected at the start recover without
    infecting anyone.

    Attributes
    ----------
    state : dict
        Each state's value. States that do not act on the infection keep their initial value,
        unless `whole` is set.
    valid : ndarray of bool
        The sets that have such a state, and a linearisation there.
    depletes : ndarray of bool
        The sets in which nobody is recruited, so that an epidemic uses up what feeds it.
    """

    def __init__(self, case: Case, *, whole: bool = False) -> None:
        self.case, equations = case, case.equations
        self.infected = list(equations.infected)
        if not whole:
            self._check(case)
        involved = equations.states if whole else upstream(equations, self.infected)
        self.free = [state for state in involved if state not in self.infected]
        absent = dict.fromkeys(self.infected, np.zeros(case.size))
        self.field = Field(case, self.free, absent)
        full = Field(case, [*self.free, *self.infected], {})

        start = np.stack([case.values[state] for state in full.states], axis=-1)
        unset, count = np.isnan(start), len(self.free)
        start = np.where(unset, full.scatter(np.ones(case.size), 1, 1)[0], start)
        x = settle(self.field, start[:, :count])
        slope = np.nan_to_num(self.field.slope(x))
        rank = np.linalg.matrix_rank(slope, rtol=1e-10) if count else 0
        neutral = np.where(np.isfinite(x).all(axis=-1), count - rank, 0)
        self.depletes = np.zeros(case.size, bool)
        if neutral.any():
            if unset.any():
                raise EpisimError(
                    f"The disease-free state of {equations.name} depends on where it starts. Give "
                    f"`initial` for {', '.join(full.states)}."
                )
            conserved = full.conserved(np.maximum(np.abs(start).max(axis=-1), 1e-30))
            self.depletes = neutral > np.trace(conserved, axis1=-1, axis2=-2).round()
            x = settle(self.field, start[:, :count] + self._recovered(full, start, conserved))

        self.valid = np.isfinite(x).all(axis=-1)
        self.state: dict[str, Any] = {s: np.nan_to_num(case.values[s]) for s in equations.states}
        self.state |= absent | dict(zip(self.free, x.T, strict=True))
        if not whole:
            report_missing(
                ~self.valid,
                f"{equations.name} has no disease-free state: without infection, "
                f"{', '.join(self.free)} come to no rest. Look for growth that nothing limits.",
            )
            self.valid &= self._linear

    def _check(self, case: Case) -> None:
        equations = case.equations
        if not self.infected:
            raise EpisimError(f"{equations.name} names no infected states. Give infected=[...].")
        if not check_period(equations, case.values):
            raise EpisimError(
                f"The coefficients of {equations.name} vary with t but do not repeat with its "
                "`period`, so it has no threshold. Give the period, as in "
                'model.replace(period="2*pi").'
            )
        exists = has_disease_free_state(equations, case.values)
        report_missing(
            ~exists,
            f"{equations.name} has no disease-free state: {', '.join(self.infected)} do not stay "
            "at zero. Remove any inflow of infection from outside, or complete `infected`.",
        )
        self._linear = is_linear(equations, case.values)
        report_missing(
            ~self._linear[exists],
            f"{equations.name} has no linearisation at its disease-free state, because of a term "
            "such as sqrt(I). Simulate it and use ds.epi.extinction().",
        )

    def _recovered(self, full: Field, start: np.ndarray, conserved: np.ndarray) -> np.ndarray:
        """Share out the initially infected so that conserved totals hold."""
        count = len(self.free)
        is_free = np.arange(start.shape[-1]) < count
        # With almost nobody to infect, only recovery is left in the drift.
        emptied = np.where(is_free, 1e-9 * start, start)
        inflow = np.nan_to_num(full(emptied) - full(emptied * is_free)).clip(0)[:, :count]
        spread = conserved[..., :count] * inflow[:, None, :]
        missing = conserved[..., count:] @ start[:, count:, None]
        amounts = np.linalg.pinv(spread @ conserved[:, :count, :], rtol=1e-10) @ missing
        return (np.swapaxes(spread, -1, -2) @ amounts)[..., 0]

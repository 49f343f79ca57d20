"""The noise-free vector field of some states, on arrays whose last axis is the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from episim._ensemble.sweep import Case
from episim._model.calculus import jacobian
from episim._model.evaluate import Evaluator, evaluate, evaluate_all
from episim._model.expression import REGIME, TIME, Expr
from episim._model.formulas import regime_weights

PHASES = 32


def environment(case: Case) -> tuple[dict[str, Any], np.ndarray]:
    """Return a scope on (regime, phase, set) and the share of time that each point has."""
    equations = case.equations
    count = PHASES if equations.depends_on_time else 1
    period = 0.0 if equations.period is None else evaluate(equations.period, case.values)
    scope = {
        **case.values,
        TIME: (np.arange(count)[:, None] + 0.5) / count * period,
        REGIME: np.arange(equations.regime_count, dtype=float)[:, None, None],
    }
    weights = regime_weights(equations, case.values).T
    return scope, np.nan_to_num(weights, nan=1 / len(weights))[:, None] / count


def as_matrices(entries: np.ndarray, size: int) -> np.ndarray:
    """Turn evaluated entries, listed row by row along the first axis, into (..., size, size)."""
    return np.moveaxis(entries, 0, -1).reshape(*entries.shape[1:], size, size)


def leading_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Return the largest real part of the eigenvalues, or NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(-1, -2))
    values = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0)).real
    return np.where(finite, values.max(axis=-1, initial=-np.inf), np.nan)


class Field:
    """The drift of `states`, averaged over seasons and regimes; other states are `held`."""

    def __init__(self, case: Case, states: Sequence[str], held: dict[str, Any]) -> None:
        equations = case.equations
        rows = [equations.states.index(state) for state in states]
        self.states, self.size = list(states), case.size
        self.drift: list[Expr] = [equations.mean_drift[i] for i in rows]
        self._value, self._slope = Evaluator(self.drift), Evaluator(jacobian(self.drift, states))
        self._scope, self._weights = environment(case)
        self._scope |= held
        self.lower = evaluate_all([equations.lower[i] for i in rows], case.values).T
        self.upper = evaluate_all([equations.upper[i] for i in rows], case.values).T

    def _mean(self, evaluator: Evaluator, x: np.ndarray) -> np.ndarray:
        point = {state: x[..., None, None, :, k] for k, state in enumerate(self.states)}
        point["$shape"] = np.empty((*x.shape[:-2], 1, 1, 1))
        return (evaluator(self._scope | point) * self._weights).sum(axis=(-3, -2))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the drift at `x`, of shape (..., set, state)."""
        return np.moveaxis(self._mean(self._value, x), 0, -1)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian at `x`."""
        return as_matrices(self._mean(self._slope, x), len(self.states))

    def scatter(self, scale: np.ndarray, count: int, decades: float) -> np.ndarray:
        """Return `count` fixed points inside the bounds, from `scale` down by some `decades`."""
        draws = np.random.default_rng(0).random((count, 1, len(self.states)))
        reach = np.minimum(scale[:, None], self.upper - self.lower)
        unbounded = np.minimum(self.upper, scale[:, None]) - 2 * reach * draws
        return np.where(
            np.isfinite(self.lower), self.lower + reach * 10 ** (-decades * draws), unbounded
        )

    def conserved(self, scale: np.ndarray) -> np.ndarray:
        """Return the projector, for each set, onto the weights c for which c·x never changes."""
        samples = np.nan_to_num(self(self.scatter(scale, 2 * len(self.states) + 4, 1)))
        samples /= np.maximum(np.abs(samples).max(axis=-1, keepdims=True), 1e-300)
        _, singular, basis = np.linalg.svd(np.moveaxis(samples, 0, 1), full_matrices=False)
        null = basis * (singular < 1e-12)[..., None]
        return np.swapaxes(null, -1, -2) @ null

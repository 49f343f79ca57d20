"""The noise-free vector field of some states, on arrays along (..., set, state)."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from episim._ensemble.sweep import Case
from episim._model.equations import Equations
from episim._model.formulas import constant_scope, over_period, regime_mean
from episim._model.sizes import bounds_of, peak_magnitudes, typical_sizes
from episim._symbolic.calculus import is_polynomial, jacobian, magnitude, without_rounding
from episim._symbolic.evaluate import Evaluator, evaluate_all
from episim._symbolic.expansion import Expander, Term
from episim._symbolic.expression import REGIME, TIME, ZERO, Expr, number, substitute, symbol, total

NEUTRAL = 1e-11  # an eigenvalue below this share of the largest is zero


def as_matrices(entries: np.ndarray, size: int) -> np.ndarray:
    """Turn evaluated entries, listed row by row along the first axis, into (..., size, size)."""
    return np.moveaxis(entries, 0, -1).reshape(*entries.shape[1:], size, size)


def rescaled(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return linear maps of the states as they act on states divided by `sizes`."""
    return matrices * sizes[..., None, :] / sizes[..., :, None]


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return the eigenvalues, which are NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(-1, -2))
    values = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0))
    return np.where(finite[..., None], values, np.nan)


def leading_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Return the largest real part of the eigenvalues."""
    return eigenvalues(matrices).real.max(axis=-1, initial=-np.inf)


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Return the largest size of the eigenvalues."""
    return np.abs(eigenvalues(matrices)).max(axis=-1, initial=0)


def solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve linear systems. One that is singular or not finite gives NaN."""
    finite = np.isfinite(matrices).all(axis=(-1, -2)) & np.isfinite(vectors).all(axis=-1)
    safe = np.where(finite[..., None, None], matrices, 0)
    regular = np.linalg.slogdet(safe).sign != 0
    safe[~regular] = np.eye(matrices.shape[-1])
    solved = np.linalg.solve(safe, np.nan_to_num(vectors)[..., None])[..., 0]
    return np.where(regular[..., None], solved, np.nan)


class _Drift:
    """The expressions of a field. Coefficients that vary are named, and listed in `varying`."""

    def __init__(self, equations: Equations, states: Sequence[str], absent: Sequence[str]) -> None:
        self.varying: dict[str, Expr] = {}
        self.rows = []
        for i in map(equations.states.index, states):
            trains = [train for train in equations.impulses if train.interval is not None]
            spread_out = total(k.effect[i] * len(k.times) / k.interval for k in trains)  # type: ignore[operator]
            body = substitute(equations.mean_drift[i] + spread_out, dict.fromkeys(absent, ZERO))
            self.rows.append(self._averaged(body, equations) if body.uses([TIME, REGIME]) else body)
        self.is_affine = is_polynomial(self.rows, states, 1)
        self.value, self.size = Evaluator(self.rows), Evaluator(map(magnitude, self.rows))
        self.slope = Evaluator(map(without_rounding, jacobian(self.rows, states)))

    def _averaged(self, body: Expr, equations: Equations) -> Expr:
        # A factor that mixes t or the regime with states is taken as it is at the start.
        at_start = {TIME: number(equations.start), REGIME: number(equations.initial_regime)}
        parts = []
        expander = Expander(equations.states)
        for monomial, coefficients in expander.by_monomial(expander(body)).items():
            name = f"$mean{len(self.varying)}"
            self.varying[name] = total(coefficients)
            parts.append(symbol(name) * substitute(Term(1.0, monomial).expression, at_start))
        return total(parts)


_drift = functools.lru_cache(maxsize=64)(_Drift)


class Field:
    """The drift of `states` while `absent` are zero, averaged over seasons, impulses and regimes.

    The average is exact only where the states rest. Elsewhere it serves as a first guess.
    """

    def __init__(self, case: Case, states: Sequence[str], absent: Sequence[str] = ()) -> None:
        equations, rows = case.equations, [case.equations.states.index(s) for s in states]
        self._drift = _drift(equations, tuple(states), tuple(absent))
        self.states, self.rows, self.is_affine = (
            list(states),
            self._drift.rows,
            self._drift.is_affine,
        )
        self.lower, self.upper = (ends[rows].T for ends in bounds_of(equations, case.values))
        self.sizes = typical_sizes(equations, case.values)[rows].T

        varying = self._drift.varying
        scope = constant_scope(equations, case.values)
        # Regimes with no single stationary law weigh alike.
        scope |= {
            k: np.nan_to_num(v, nan=1 / equations.regime_count)
            for k, v in scope.items()
            if k.startswith("$pi")
        }
        bodies = (regime_mean(equations, over_period(equations, b)) for b in varying.values())
        means = evaluate_all(bodies, scope)
        rounding = 1e-12 * peak_magnitudes(map(magnitude, varying.values()), equations, case.values)
        values = case.values | dict(
            zip(varying, np.where(np.abs(means) < rounding, 0, means), strict=True)
        )
        used = frozenset().union(*(row.names for row in self.rows)).difference(states)
        self.constants = {name: values[name] for name in sorted(used)}

    @property
    def table(self) -> np.ndarray:
        """All the numbers that the field holds, with one row for each set."""
        return np.column_stack([self.sizes, self.lower, self.upper, *self.constants.values()])

    # Equal fields share their solutions: a search over one parameter seldom changes the field.
    def __hash__(self) -> int:
        return hash((self._drift, self.table.tobytes()))

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Field) and other._drift is self._drift
        return is_alike and np.array_equal(self.table, other.table)  # type: ignore[attr-defined]

    def take(self, sets: Any) -> "Field":
        """Select some parameter sets."""
        some = copy.copy(self)
        some.lower, some.upper, some.sizes = self.lower[sets], self.upper[sets], self.sizes[sets]
        some.constants = {name: column[sets] for name, column in self.constants.items()}
        return some

    def _evaluate(self, evaluator: Evaluator, x: np.ndarray) -> np.ndarray:
        point = {state: x[..., k] for k, state in enumerate(self.states)}
        return evaluator({**self.constants, **point, "$shape": np.empty(x.shape[:-1])})

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the drift at `x`."""
        return np.moveaxis(self._evaluate(self._drift.value, x), 0, -1)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian at `x`."""
        return as_matrices(self._evaluate(self._drift.slope, x), len(self.states))

    def is_balanced(self, x: np.ndarray) -> np.ndarray:
        """Mask the states whose gains and losses cancel at `x`."""
        flows = np.moveaxis(self._evaluate(self._drift.size, x), 0, -1)
        return (np.abs(self(x)) <= 1e-10 * flows) & np.isfinite(flows)

    def with_zeros(self, x: np.ndarray, is_small: np.ndarray) -> np.ndarray:
        """Make small values exactly zero, where those states are then at rest."""
        for _ in range(len(self.states)):
            is_moving = is_small & ~self.is_balanced(np.where(is_small, 0, x))
            if not is_moving.any():
                break
            is_small = is_small & ~is_moving
        return np.where(is_small, 0, x)

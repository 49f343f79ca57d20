"""Weighted sums of the states that the noise-free equations never change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from episim._ensemble.sweep import Case
from episim._model.formulas import in_each_regime
from episim._symbolic.calculus import without_rounding
from episim._symbolic.evaluate import evaluate_all
from episim._symbolic.expansion import Expander
from episim._symbolic.expression import TIME, ZERO, total


class Totals(NamedTuple):
    """For each set, the projector onto the weights c for which c·(x/units) is conserved."""

    projector: np.ndarray  # (set, state, state)
    units: np.ndarray  # (set, state), in which the weights of a total are of like size

    @property
    def number(self) -> np.ndarray:
        """How many independent totals each set has."""
        return np.trace(self.projector, axis1=-1, axis2=-2).round()


def conserved_totals(case: Case, states: Sequence[str]) -> Totals:
    """Find the weights under which the terms of the drift, and of each impulse, cancel."""
    equations = case.equations
    expander, rows = Expander([*equations.states, TIME]), []
    for vector in (equations.mean_drift, *(train.effect for train in equations.impulses)):
        entries = [in_each_regime(equations, vector[equations.states.index(s)]) for s in states]
        for in_one_regime in zip(*entries, strict=True):
            groups = list(map(expander.by_monomial, expander.numerators(in_one_regime)))
            for monomial in dict.fromkeys(key for group in groups for key in group):
                rows.append([without_rounding(total(group.get(monomial, ()))) for group in groups])
    rows += [[ZERO] * len(states)] * max(len(states) - len(rows), 0)
    table = evaluate_all([entry for row in rows for entry in row], case.values)
    matrices = np.nan_to_num(table.T).reshape(case.size, len(rows), len(states))

    scales = _column_scales(matrices)
    matrices = matrices * scales[:, None, :]
    largest = np.abs(matrices).max(axis=-1, keepdims=True)
    _, singular, basis = np.linalg.svd(
        matrices / np.where(largest > 0, largest, 1), full_matrices=False
    )
    weights = basis * (singular < 1e-10)[..., None]
    projector = np.swapaxes(weights, -1, -2) @ weights
    return Totals(np.where(np.abs(projector) < 1e-13, 0, projector), 1 / scales)


def _column_scales(matrices: np.ndarray) -> np.ndarray:
    """Bring the entries of each row as near together as can be, in least squares of logarithms.

    This is the scaling of Curtis and Reid, whose result no change of units affects.
    """
    present = (matrices != 0).astype(float)
    logs = np.log(np.where(present, np.abs(matrices), 1))
    shares = present / np.maximum(present.sum(axis=-1, keepdims=True), 1)
    departures = present * (logs - (logs * shares).sum(axis=-1, keepdims=True))
    counts = present.sum(axis=-2)[..., None] * np.eye(matrices.shape[-1])
    normal = counts - np.swapaxes(present, -1, -2) @ shares
    solved = np.linalg.pinv(normal, rtol=1e-10, hermitian=True) @ departures.sum(axis=-2)[..., None]
    return np.exp(-solved[..., 0])

"""What the skeleton expects to be observed, as a function of the estimated values."""

import math
from collections.abc import Sequence

import numpy as np

from episim._ensemble.skeleton import Skeleton
from episim._ensemble.sweep import Case, Sweep
from episim._fitting.observations import Observations
from episim._model.evaluate import Evaluator
from episim._model.expression import TIME, substitute
from episim._model.model import Model
from episim._model.parser import parse

FEWEST_STEPS, MOST_STEPS = 100, 2**16
_BATCH_FLOATS = 2**22


class Curves:
    """Maps rows of values for `names` to rows of expected observations, the missing left out."""

    def __init__(self, model: Model, observations: Observations, names: Sequence[str]) -> None:
        self.model, self.observations, self.names = model, observations, tuple(names)
        (self._base,) = Sweep((model,), {}).cases(checked=False)
        bodies = [substitute(parse(f), model._equations.definitions) for f in observations.formulas]
        counts = observations.are_counts
        self.skeleton = Skeleton(self._base, [bodies[k] for k in np.flatnonzero(counts)])
        self.levels = [self.skeleton.average(bodies[k]) for k in np.flatnonzero(~counts)]
        self._levels = Evaluator(self.levels)
        self._initial = Evaluator(model._equations.initial.values())

        # `_table` holds the integrals first and then the levels.
        present = observations.present
        self._rows = np.argsort(np.argsort(~counts, kind="stable"))[np.nonzero(present)[0]]
        self._is_count = self._rows < counts.sum()
        edges = np.stack([observations.start[present], observations.end[present]])
        # Rounding must not part one period's end from the next one's start.
        ticks = np.rint(edges / edges.max() * 1e10)
        _, first, columns = np.unique(ticks, return_index=True, return_inverse=True)
        self.times, self._columns = edges.ravel()[first], columns.reshape(edges.shape)

        horizon = self.times[-1]
        spacing = max(np.quantile(np.diff(self.times), 0.5, method="lower"), horizon / MOST_STEPS)
        self._coarsest = self.dt = spacing / math.ceil(spacing * FEWEST_STEPS / horizon)

    def case(self, points: np.ndarray) -> Case:
        """Give every name its values, with the initial values that are formulas."""
        values = {name: column.repeat(len(points)) for name, column in self._base.values.items()}
        values |= dict(zip(self.names, points.T, strict=True))
        values |= dict(zip(self.model._equations.initial, self._initial(values), strict=True))
        return Case(self.model, values)

    def __call__(self, points: np.ndarray, dt: float | None = None) -> np.ndarray:
        """Return (point, observation). A point that cannot be solved gives NaN."""
        size = max(_BATCH_FLOATS // (len(self.times) * len(self.skeleton.drift)), 8)
        if len(points) > size:
            return np.vstack([self(points[k : k + size], dt) for k in range(0, len(points), size)])
        table = self._table(points, dt or self.dt)
        before, after = (table[self._rows, :, columns].T for columns in self._columns)
        with np.errstate(invalid="ignore"):
            return np.where(self._is_count, after - before, after)

    def _table(self, points: np.ndarray, dt: float) -> np.ndarray:
        values, states = self.case(points).values, self.model.states
        paths = self.skeleton.solve(values, self.times, dt)
        scope = {name: column[:, None] for name, column in values.items()}
        scope |= dict(zip(states, paths, strict=False)) | {TIME: self.times}
        return np.concatenate([paths[len(states) :], self._levels(scope)])

    def refine(self, point: np.ndarray, tolerance: float) -> float:
        """Choose the longest step that meets a relative tolerance at `point`; return its error.

        The reference is one very fine solution. Two steps that differ by half can agree by
        chance, when a coefficient jumps between grid points.
        """
        halvings = max(int(math.log2(MOST_STEPS * self._coarsest / self.times[-1])), 0)
        (reference,) = self(point[None], self._coarsest / 2 ** (halvings + 1))
        sizes = np.zeros(len(self.observations.names))
        np.fmax.at(sizes, self._rows, np.abs(reference))
        for count in range(halvings + 1):
            self.dt = self._coarsest / 2**count
            error = np.max(np.abs(self(point[None]) - reference) / (sizes[self._rows] + 1e-300))
            if error <= tolerance:
                break
        return float(error)

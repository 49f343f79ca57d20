"""A table of values that expressions can look up."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


class StepFunction:
    """`values[k]` holds from `knots[k]` until the next knot, and the end values hold beyond."""

    def __init__(self, knots: ArrayLike, values: ArrayLike) -> None:
        self.knots, self.values = np.array(knots, float), np.array(values, float)
        self._digest = hashlib.sha256(self.knots.tobytes() + self.values.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StepFunction) and other._digest == self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"table_{self._digest[:8]}"

    def index(self, x: ArrayLike) -> np.ndarray:
        """Return the position of the value that holds at `x`."""
        return np.maximum(np.searchsorted(self.knots, x, "right") - 1, 0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the value at `x`."""
        return np.where(np.isnan(x), np.nan, self.values[self.index(x)])

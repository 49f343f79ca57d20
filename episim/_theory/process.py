"""A Markov process on the line, written as formulas in its position."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from episim._model.equations import JumpSource
from episim._symbolic.evaluate import evaluate_all
from episim._symbolic.expression import Expr, number, symbol

POSITION = "$y"
Y = symbol(POSITION)

Columns = Mapping[str, Any]


class Line(NamedTuple):
    """dy = mean dt + √variance dW + compensated jumps of the given sizes.

    If y is a model's `state`, it has the user's units, and `limits` are bounds that reflect it.
    Otherwise y is a logarithm, and `limits` only say how far the formulas can be evaluated.
    """

    mean: Expr
    variance: Expr
    jumps: Sequence[tuple[JumpSource, Expr]]
    limits: tuple[Expr | float, Expr | float]
    state: str | None = None

    def limit_values(self, values: Columns) -> np.ndarray:
        """Return the lower and the upper limit of each set."""
        ends = [end if isinstance(end, Expr) else number(end) for end in self.limits]
        return evaluate_all(ends, values)


def take(values: Columns, sets: Any) -> dict[str, Any]:
    """Select parameter sets."""
    return {name: column[sets] for name, column in values.items()}


def evaluate_at(bodies: Iterable[Expr], values: Columns, sets: Any, y: np.ndarray) -> np.ndarray:
    """Evaluate formulas at positions `y`, each with the parameters of its entry in `sets`."""
    bodies = list(bodies)
    used = {name: column for name, column in values.items() if any(name in b.names for b in bodies)}
    return evaluate_all(bodies, take(used, sets) | {POSITION: y})

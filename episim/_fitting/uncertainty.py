"""How well the data determine the estimates: intervals, warnings and draws."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, stats

from episim._fitting.search import Optimum, Problem

# By how much the other estimates may inflate the variance of one.
_ENTANGLED, _INSEPARABLE = 50, 1e7
_LONGEST_STRIDE = 0.125
_MOST_MINIMA = 5  # that a fit keeps, for its draws to start from


class Geometry(NamedTuple):
    """The curve at a point, and its weighted Jacobian J with columns scaled to length 1."""

    expected: np.ndarray
    norms: np.ndarray  # of the columns before scaling
    inverse: np.ndarray  # (JᵀJ)⁻¹
    influence: np.ndarray  # (JᵀJ)⁻¹Jᵀ
    leverage: np.ndarray

    @classmethod
    def at(cls, problem: Problem, point: np.ndarray) -> Self:
        expected, jacobian = problem.linearise(point, of_residuals=False)
        jacobian = jacobian / problem.loss.spread(expected)[:, None]
        norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        # Below this, a singular value is the noise of the finite differences.
        squares = singular**2 + 1e-10
        inverse = right.T / squares @ right
        influence = right.T * (singular / squares) @ left.T
        return cls(expected, norms, inverse, influence, left**2 @ (singular**2 / squares))


class Uncertainty:
    """Standard errors and profile intervals around a minimum.

    An interval holds the values at which the loss, least over the other estimates, exceeds its
    minimum by less than a squared quantile times the loss's scale. `better` is a lower minimum,
    if a profile came across one.
    """

    def __init__(self, problem: Problem, minima: list[Optimum], level: float) -> None:
        self.problem, self.best, self._others = problem, minima[0], minima[1:]
        geometry = Geometry.at(problem, self.best.point)
        self.expected, self._norms, self._inverse, influence, leverage = geometry
        scale, freedom = problem.loss.calibrate(self.expected, influence, leverage)
        quantile = stats.t.isf((1 - level) / 2, freedom)
        self._rise = np.maximum(scale * quantile**2, 1e-300)
        self._variance = np.diag(self._inverse) / self._norms**2
        self._inflation = np.diag(self._inverse)
        self.better: Optimum | None = None
        self._unsure: set[int] = set()  # the estimates whose profile failed at an end

        every = range(len(self.best.point))
        self._ends = np.array([[self._end(self.best, k, side) for k in every] for side in (-1, 1)])
        self.stderr = self._half_width() / quantile * problem.space.slope(self.best.point)
        self._rivals = self._take_in_rivals()
        self.low, self.high = problem.space.values(self._ends)

    def _end(self, minimum: Optimum, k: int, side: int) -> float:
        """Follow the profile of coordinate `k` until it has risen enough, or meets the bound."""
        centre = minimum.point
        room = 1 - centre[k] if side > 0 else centre[k]
        trend = side * self._inverse[k] / self._norms / (self._inverse[k, k] / self._norms[k])
        visited = {0.0: (self._excess(minimum, k), centre)}
        failed = []

        def excess(distance: float) -> float:
            if distance not in visited:
                nearest = min(visited, key=lambda known: abs(known - distance))
                previous = visited[nearest][1]
                # A valley may be narrow, so start from where it was heading as well.
                heading = (previous - centre) / nearest if nearest else trend
                starts = np.clip([previous, previous + (distance - nearest) * heading], 0, 1)
                starts[:, k] = np.clip(centre[k] + side * distance, 0, 1)
                found = self.problem.descend(starts[self.problem.costs(starts).argmin()], k, 1e-6)
                if found.cost < (self.better or self.best).cost - 0.01 * self._rise[k]:
                    self.better = found
                if not (found.converged and np.isfinite(found.cost)):
                    failed.append(distance)
                visited[distance] = self._excess(found, k), found.point
            value = visited[distance][0]
            return 0.0 if abs(value) < 1e-3 else value

        inner, stride = 0.0, np.clip(np.sqrt(self._rise[k] * self._variance[k]), 1e-12, 0.03)
        while inner < room:
            outer = min(inner + stride, room)
            if excess(outer) >= 0:
                end = optimize.brentq(excess, inner, outer, xtol=1e-4 * outer)
                if any(abs(distance - end) < 1e-3 * outer for distance in failed):
                    self._unsure.add(k)
                return centre[k] + side * end
            inner, stride = outer, min(2 * stride, _LONGEST_STRIDE)
        return float(side > 0)

    def _excess(self, found: Optimum, k: int) -> float:
        """Return what is zero at the ends of an interval, and nearly linear on the way there."""
        return np.sqrt(np.clip((found.cost - self.best.cost) / self._rise[k], 0, 100)) - 1

    def _half_width(self) -> np.ndarray:
        """Average the sides of each interval that no bound cuts short.

        This gives the standard error. That from JᵀJ can be far off if the model misses the data.
        """
        whole = (self._ends > 0) & (self._ends < 1) & (self._inflation < _INSEPARABLE)
        widths = np.abs(self._ends - self.best.point) * whole
        return widths.sum(axis=0) / np.where(whole.any(axis=0), whole.sum(axis=0), np.nan)

    def _take_in_rivals(self) -> list[np.ndarray]:
        """Widen the intervals to other minima that fit as well, and return those."""
        rivals = []
        for other in self._others:
            outside = (other.point < self._ends[0] - 1e-3) | (other.point > self._ends[1] + 1e-3)
            for k in np.flatnonzero(outside & (other.cost - self.best.cost < self._rise)).tolist():
                above = int(other.point[k] > self._ends[1, k])
                self._ends[above, k] = self._end(other, k, 1 if above else -1)
                if not self._is_same_change(other):
                    rivals.append(other.point)
        return rivals

    def plausible_minima(self) -> np.ndarray:
        """Return the best point, and other minima that could be the best for like data."""
        points = [self.best.point]
        for other in sorted(self._others, key=lambda minimum: minimum.cost):
            is_new = (np.abs(points - other.point).max(axis=1) > 1e-2).all()
            if is_new and other.cost - self.best.cost < 3 * self._rise.max():
                points.append(other.point)
        return np.array(points[:_MOST_MINIMA])

    def _is_same_change(self, other: Optimum) -> bool:
        """Tell whether a minimum only has its sudden change a few reports away, as is usual."""
        curves, space = self.problem.curves, self.problem.space
        shifts = np.abs(space.values(other.point) - space.values(self.best.point))
        return 0 < shifts[curves.is_change_point].max(initial=0) < 5 * curves.spacing

    def assess(self) -> tuple[list[str], list[str]]:
        """Return a short note on each estimate, and the warnings in full."""
        names, point, ends = self.problem.curves.names, self.best.point, self._ends
        notes, warnings = [""] * len(names), []
        for group in self._entangled_groups():
            for k in group:
                notes[k] = "confounded with " + ", ".join(names[j] for j in group if j != k)
            *some, last = (names[k] for k in group)
            warnings.append(
                f"The data cannot tell {', '.join(some)} and {last} apart: other combinations fit "
                "as well. Fix one of them, or observe another series."
            )
        for k in (k for k, note in enumerate(notes) if not note):
            reached = [side for side, end in (("lower", 0), ("upper", 1)) if ends[end, k] == end]
            if len(reached) == 2:
                notes[k] = "not determined"
                warnings.append(
                    f"The data do not determine {names[k]}: every value within its bounds fits. "
                    "Fix it, widen its bounds, or observe a series that depends on it."
                )
            elif reached and min(point[k], 1 - point[k]) < 1e-3 * (ends[1, k] - ends[0, k]) + 1e-7:
                notes[k] = f"on its {reached[0]} bound"
                warnings.append(
                    f"The estimate of {names[k]} sits on its {reached[0]} bound. Widen the bounds, "
                    "or fix it there."
                )
            elif reached:
                notes[k] = f"interval ends at its {reached[0]} bound"
        for k in sorted(self._unsure):
            notes[k] = notes[k] or "interval may be too short"
            warnings.append(
                f"The interval of {names[k]} ends where the model has no solution or the search "
                "fails, so it may be too short. Narrow the bounds to values that can be simulated."
            )
        for rival in self._rivals[:1]:
            values = zip(names, self.problem.space.values(rival), strict=True)
            warnings.append(
                f"A separate minimum fits as well: {', '.join(f'{k} = {v:.4g}' for k, v in values)}"
                ". The intervals span both. Choose one by narrowing the bounds."
            )
        return notes, warnings

    def _entangled_groups(self) -> list[list[int]]:
        """Group the estimates that are loose because others can make up for them."""
        spread = np.sqrt(self._inflation)
        linked = np.abs(self._inverse) > 0.9 * np.outer(spread, spread)
        wide = (self._ends[0] == 0) | (self._ends[1] == 1) | (self.high > 10 * np.abs(self.low))
        loose = (self._inflation > _INSEPARABLE) | ((self._inflation > _ENTANGLED) & wide)
        # Along a flat direction of several dimensions, no single pair need be close.
        flat = self._inflation > _INSEPARABLE
        linked |= np.outer(flat, flat) & (np.abs(self._inverse) > 0.1 * np.outer(spread, spread))
        groups: list[set[int]] = []
        for k in np.flatnonzero(loose):
            group = set(np.flatnonzero(linked[k]).tolist())
            group = group.union(*(other for other in groups if other & group))
            groups = [other for other in groups if not other & group] + [group]
        return [sorted(group) for group in groups if len(group) > 1]

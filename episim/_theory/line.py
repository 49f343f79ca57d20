"""The stationary law of a Markov process on the line."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from episim._model.equations import JumpSource
from episim._model.evaluate import Evaluator, evaluate, evaluate_all
from episim._model.expression import MARK, ONE, ZERO, Expr, call, substitute, symbol, total

POSITION = "$y"
Y = symbol(POSITION)
_POINTS = 601  # on each side of the mode
_GAUSS_NODES, _GAUSS_WEIGHTS = leggauss(4)

Columns = Mapping[str, Any]


class Chart(NamedTuple):
    """A map of a state's range onto the whole line."""

    state: Expr  # x in terms of y
    position: Expr  # y in terms of x
    stretch: Expr  # dx/dy in terms of y
    bend: Expr  # (d²x/dy²)/(dx/dy)
    limits: tuple[float, float]  # of y, within which x can be told from its bounds


def chart(x: Expr, low: Expr, high: Expr, values: Columns) -> Chart:
    """Use the logit between two bounds, the logarithm above or below one, else x itself."""
    lows, highs = evaluate(low, values), evaluate(high, values)
    has_low, has_high = np.isfinite(lows).all(), np.isfinite(highs).all()
    deepest, grown = -300.0 if (lows == 0).all() else -28.0, call("exp", Y)
    if has_low and has_high:
        share, rest = 1 / (1 + call("exp", -Y)), 1 / (1 + grown)
        logit = call("log", (x - low) / (high - x))
        width = high - low
        return Chart(low + width * share, logit, width * share * rest, rest - share, (deepest, 28))
    if has_low:
        return Chart(low + grown, call("log", x - low), grown, ONE, (deepest, 100))
    if has_high:
        return Chart(high - grown, call("log", high - x), -grown, ONE, (-28, 100))
    return Chart(Y, x, ONE, ZERO, (-1e15, 1e15))


class Line(NamedTuple):
    """dy = mean dt + √variance dW + compensated jumps of the given sizes."""

    mean: Expr
    variance: Expr
    jumps: Sequence[tuple[JumpSource, Expr]]
    limits: tuple[float, float]


def line_of_state(
    name: str,
    mapping: Chart,
    drift: Expr,
    noises: Sequence[Expr],
    jumps: Sequence[tuple[JumpSource, Expr]] = (),
) -> Line:
    """Apply Itô's formula to one state's own equation."""
    at = {name: mapping.state}
    slopes = [substitute(noise, at) / mapping.stretch for noise in noises]
    variance = total(slope * slope for slope in slopes)
    mean = substitute(drift, at) / mapping.stretch - variance * mapping.bend / 2
    sizes = []
    for source, effect in jumps:
        if effect is not ZERO:
            change = substitute(effect, at)
            size = substitute(mapping.position, {name: mapping.state + change}) - Y
            compensator = change / mapping.stretch if source.compensated else ZERO
            mean += source.rate * source.measure.integrate_by_rule(size - compensator)
            sizes.append((source, size))
    return Line(mean, variance, sizes, mapping.limits)


class SpeedMeasure:
    """The density p(y) ∝ exp(∫ 2·mean/variance dy)/variance of a diffusion, for each set.

    It is tabulated at y = mode + width·sinh(s) for even s, where the trapezoid rule converges
    geometrically and a narrow peak and a long tail are both resolved. Tables are (point, set).
    """

    def __init__(self, line: Line, values: Columns) -> None:
        self.values, self._coefficients = values, Evaluator([line.mean, line.variance])
        with np.errstate(all="ignore"):
            mode, width = self._peak(line.limits)
            ends = [np.arcsinh((limit - mode) / width) for limit in line.limits]
            step = np.maximum(-ends[0], ends[1]) / _POINTS
            s = np.arange(-_POINTS, _POINTS + 1)[:, None] * step
            usable = (s >= ends[0]) & (s <= ends[1])
            self.y = np.clip(mode + width * np.sinh(s), *line.limits)
            # Summed outwards, so that the huge values in the tails do not swamp the peak.
            rises = self._rise(self.y[:-1], self.y[1:])
            left, right = -np.cumsum(rises[_POINTS - 1 :: -1], 0), np.cumsum(rises[_POINTS:], 0)
            self._potential = np.concatenate([left[::-1], np.zeros_like(mode)[None], right])
            log_density = self._potential - np.log(self._at(self.y)[1])
            log_density = np.where(usable & ~np.isnan(log_density), log_density, -np.inf)
            self._log_scale = log_density.max(axis=0)
            density = np.exp(log_density - self._log_scale)
            mass = density * width * np.cosh(s) * step
            self._add_tails(mass, density, usable)
            whole, halved = mass.sum(axis=0), 2 * mass[::2].sum(axis=0)
            self.exists = np.isfinite(whole) & (whole > 0)
            self.is_exact = self.exists & (np.abs(halved / whole - 1) < 1e-6)
            self.mass = np.where(self.exists, mass / whole, np.nan)
            self._log_scale += np.log(whole)

    def _at(self, y: np.ndarray) -> np.ndarray:
        return self._coefficients({**self.values, POSITION: y})

    def _rise(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        half = (end - start) / 2
        mean, variance = self._at(start + half + np.multiply.outer(_GAUSS_NODES, half))
        return np.tensordot(_GAUSS_WEIGHTS, 2 * mean / variance, 1) * half

    def _peak(self, limits: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Find where the mean first turns from positive to negative, and the spread there."""
        scan = np.sinh(np.linspace(np.arcsinh(limits[0]), np.arcsinh(limits[1]), 401))
        rising = self._at(scan[:, None])[0] > 0
        turns = rising[:-1] & ~rising[1:]
        first = np.where(turns.any(axis=0), turns.argmax(axis=0), np.abs(scan).argmin())
        low, high = scan[first], scan[first + 1]
        for _ in range(40):
            middle = (low + high) / 2
            up = self._at(middle)[0] > 0
            low, high = np.where(up, middle, low), np.where(up, high, middle)
        shift = 1e-6 * np.maximum(np.abs(low), 1)
        (below, variance), (above, _) = self._at(low - shift), self._at(low + shift)
        width = np.sqrt(variance * shift / np.abs(below - above))
        return low, np.fmin(width, 1e-2 * limits[1])

    def _add_tails(self, mass: np.ndarray, density: np.ndarray, usable: np.ndarray) -> None:
        """Continue the density exponentially past each end; infinite where it does not fall."""
        sets = np.arange(mass.shape[1])
        for end, inward in ((usable.argmax(0), 1), (len(usable) - 1 - usable[::-1].argmax(0), -1)):
            edge, inner = density[end, sets], density[end + inward, sets]
            decay = np.log(inner / edge) / np.abs(self.y[end + inward, sets] - self.y[end, sets])
            beyond = np.where(edge > 1e-200, np.where(decay > 1e-9, edge / decay, np.inf), 0)
            mass[end, sets] = mass[end, sets] / 2 + beyond

    def expect(self, body: Expr) -> np.ndarray:
        """Return the mean of an expression in y."""
        values = evaluate_all([body], {**self.values, POSITION: self.y})[0]
        return (np.where(self.mass > 1e-200, values, 0) * self.mass).sum(axis=0)

    def quantile(self, level: float) -> np.ndarray:
        """Return the tabulated y below which `level` of the mass lies."""
        index = (np.cumsum(self.mass, axis=0) >= level).argmax(axis=0)
        return self.y[index, np.arange(len(index))]

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return log p at points (point, set)."""
        pairs = zip(self.y.T, y.T, strict=True)
        index = np.stack([np.searchsorted(table, at) for table, at in pairs], axis=1)
        nearest = np.where(index <= _POINTS, index, index - 1), np.arange(y.shape[1])
        with np.errstate(all="ignore"):
            potential = self._potential[nearest] + self._rise(self.y[nearest], y)
            return potential - np.log(self._at(y)[1]) - self._log_scale


def stationary_mean(line: Line, body: Expr, values: Columns) -> np.ndarray:
    """Return the mean of `body` under the stationary law; NaN where it cannot be had."""
    size = len(next(iter(values.values())))
    spread = total(j.rate * j.measure.integrate_by_rule(jump * jump) for j, jump in line.jumps)
    result = np.full(size, np.nan)
    for sets in np.array_split(np.arange(size), -(-size // 64)):
        here = {name: column[sets] for name, column in values.items()}
        # With jumps, a diffusion of the same variance shows where the mass lies.
        rough = SpeedMeasure(line._replace(variance=line.variance + spread), here)
        jumping = evaluate_all([spread], here | {POSITION: rough.y[_POINTS]})[0] != 0
        result[sets] = np.where(rough.is_exact & ~jumping, rough.expect(body), np.nan)
        windows = np.stack([rough.quantile(level) for level in (1e-11, 0.5, 1 - 1e-11)], axis=1)
        for k in np.flatnonzero(jumping & rough.exists):
            one = {name: column[k] for name, column in here.items()}
            result[sets[k]] = _mean_with_jumps(line, body, one, *windows[k])
    return result


def _mean_with_jumps(
    line: Line, body: Expr, values: Columns, low: float, centre: float, high: float
) -> float:
    """Solve the forward equation on ever finer and wider grids, until two agree."""
    previous = np.nan
    for count, widen in ((65, 1.0), (97, 1.2), (161, 1.5), (257, 1.8), (449, 2.2)):
        y = np.linspace(centre - widen * (centre - low), centre + widen * (high - centre), count)
        scope = {**values, POSITION: y}
        with np.errstate(all="ignore"):
            system = _generator(line, scope, y).T
            system[np.abs(y - centre).argmin()] = 1
            if not np.isfinite(system).all():
                break
            mass = np.linalg.solve(system, np.eye(count)[np.abs(y - centre).argmin()])
            terms = mass * evaluate(body, scope)
        if abs(terms.sum() - previous) <= 1e-7 * np.abs(terms).sum():
            return float(terms.sum())
        previous = terms.sum()
    return np.nan


def _generator(line: Line, scope: Columns, y: np.ndarray) -> np.ndarray:
    """Discretise the generator by trigonometric interpolation through an odd number of points."""
    count = len(y)
    waves = 2j * np.pi * np.fft.fftfreq(count, y[1] - y[0])
    mean, variance = evaluate_all([line.mean, line.variance], scope)[..., None]
    multiplier = mean * waves + variance * waves**2 / 2
    for source, size in line.jumps:
        for mark, mass in source.measure.rule():
            here = {**scope, MARK: evaluate(mark, scope)}
            phase = evaluate_all([size], here)[0][:, None] * waves
            multiplier = multiplier + evaluate(source.rate * mass, scope) * (
                np.expm1(phase) - phase
            )
    return np.fft.fft(multiplier * np.exp(np.outer(y - y[0], waves)), axis=1).real / count

"""The invasion exponent by simulation.

The kernel already stores the infected states times a power of two. Started so deep that they
are zero to all other states, it runs the disease-free process beside the renormalised linear
system.
"""

import math
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from episim._engine.block import Block, Schedule, tabulate_inputs
from episim._engine.program import STORED_EXPONENT, local_rates
from episim._engine.schemes import DEFAULT
from episim._engine.step_size import forcing_rate, round_down
from episim._ensemble.graph import Recipe
from episim._errors import warn
from episim._model.calculus import directional
from episim._model.evaluate import evaluate_all
from episim._model.expression import REGIME, ZERO, total
from episim._model.formulas import generator_values
from episim._theory.field import as_matrices
from episim._theory.linear import Linearisation

PATHS = 64
_DEPTH = 2.0**45  # halvings below the stored values; no run climbs out of it
_SETS_PER_TASK = 4


class Precision(NamedTuple):
    """The standard error to reach, the path-steps allowed for each set, and the noise to use."""

    tol: float
    max_steps: int
    seed: int


class _Setting(NamedTuple):
    inputs: np.ndarray
    start: dict[str, float]
    dt: float
    quarter: int  # steps in a quarter of the shortest run; whole periods under seasons
    bias: float


def _rates(linear: Linearisation) -> np.ndarray:
    """Return the rates of the drift, the noise and its commutators, for each set."""
    equations, infected, tiny = linear.equations, linear.free.infected, 2.0**-100
    states = [*linear.drivers, *infected]
    rows = [equations.states.index(state) for state in states]
    drift, *columns = (
        tuple(vector[i] for i in rows)
        for vector in (equations.drift_between_jumps, *equations.brownian_columns)
    )
    fields = [dict(zip(states, column, strict=True)) for column in columns]
    brackets = [
        total(directional(g[y], f) - directional(f[y], g) for y in infected) / tiny
        for k, f in enumerate(fields)
        for g in fields[:k]
    ]
    roots = [*local_rates(states, drift, columns), total(b * b for b in brackets)]
    rates = evaluate_all(roots, linear.scope | dict.fromkeys(infected, tiny)).max(axis=(1, 2))
    rates[0] = np.maximum(rates[0], np.abs(_infected_eigenvalues(linear)).max(axis=(0, 1, 3)))
    if equations.depends_on_time:
        some = linear.case.take(slice(None, None, -(-linear.case.size // 32)))
        scope = some.values | {REGIME: np.arange(equations.regime_count, dtype=float)[:, None]}
        rates[0] = np.maximum(rates[0], forcing_rate(equations, scope, math.inf))
    return rates


def _infected_eigenvalues(linear: Linearisation) -> np.ndarray:
    entries = np.nan_to_num(evaluate_all(linear.drift.values(), linear.scope))
    return np.linalg.eigvals(as_matrices(entries, len(linear.free.infected)))


def _memory(linear: Linearisation, fastest: np.ndarray) -> np.ndarray:
    """Return the time in which each set forgets how it started."""
    free, equations = linear.free, linear.equations
    spectrum = np.sort(_infected_eigenvalues(linear).real, axis=-1)
    decays = [(spectrum[..., -1:] - spectrum[..., :-1]).mean(axis=(0, 1))]
    generator = np.nan_to_num(generator_values(equations, linear.case.values))
    decays.append(-np.linalg.eigvals(generator).real)
    if linear.drivers:
        point = np.nan_to_num(np.stack([free.state[state] for state in free.free], axis=-1))
        decay = -np.linalg.eigvals(np.nan_to_num(free.field.slope(point))).real
        decays.append(np.where(linear.rests()[:, None], np.inf, decay))
    rates = np.concatenate(decays, axis=1)
    slowest = np.where(rates > 1e-6 * fastest[:, None], rates, np.inf).min(axis=1)
    return 1 / np.minimum(slowest, fastest)


def _step_bias(dt: float, drift: float, noise: float, commutators: float) -> float:
    """Estimate the size of the splitting scheme's leading error terms in a growth rate."""
    return drift * (drift * dt) ** 2 / 24 + noise * (noise * dt) ** 2 / 6 + commutators * dt / 8


def _settings(
    linear: Linearisation, sets: np.ndarray, recipe: Recipe, tol: float
) -> list[_Setting]:
    case, equations, program = linear.case, linear.equations, recipe.program()
    inputs = tabulate_inputs(program, case.take(sets).values)
    rates = np.nan_to_num(_rates(linear))
    fastest = np.maximum(rates[:2].max(axis=0), tol)
    memory = _memory(linear, fastest)
    seasonal = equations.period if equations.depends_on_time else None
    periods = evaluate_all([seasonal or ZERO], case.values)[0]
    settings = []
    for column, k in enumerate(sets):
        dt = round_down(DEFAULT.drift_step[0] / max(rates[0, k], 4 * rates[1, k], tol))
        while _step_bias(dt, *rates[:, k]) > tol / 5:
            dt = round_down(0.99 * dt)
        cycle = math.ceil(periods[k] / dt) or 1
        dt = periods[k] / cycle or dt
        quarter = cycle * math.ceil(10 * memory[k] / (cycle * dt))
        start = {REGIME: equations.initial_regime, "scale": _DEPTH}
        for register, state in zip(program.states, equations.states, strict=True):
            is_infected = state in equations.infected
            start[register] = 2.0**STORED_EXPONENT if is_infected else linear.free.state[state][k]
        bias = _step_bias(dt, *rates[:, k])
        settings.append(_Setting(inputs[:, [column]], start, dt, quarter, bias))
    return settings


def _estimate(recipe: Recipe, setting: _Setting, precision: Precision) -> tuple[float, float]:
    """Double the run until the mean growth over its last three quarters is precise enough."""
    program = recipe.program()
    seeds = np.arange(PATHS, dtype=np.uint64) + np.uint64(PATHS * precision.seed)
    block = Block(program, setting.inputs, setting.start, seeds)

    def log_size(step: int) -> np.ndarray:
        block.advance(Schedule(setting.dt, np.array([step]), np.zeros(1)))
        size = sum(np.abs(block.register(program.states[i])[0]) for i in program.infected)
        with np.errstate(divide="ignore"):
            return np.log(size) - (block.register("scale")[0] - _DEPTH) * math.log(2)

    def mean_and_error(samples: np.ndarray) -> tuple[float, float]:
        return samples.mean(), samples.std(ddof=1) / math.sqrt(PATHS)

    quarter = min(setting.quarter, max(precision.max_steps // (4 * PATHS), 1))
    marks = [log_size(quarter), log_size(2 * quarter)]
    while True:
        marks.append(log_size(4 * quarter))
        if not np.isfinite(marks[-1]).all():
            # A jump that ends every infection gives -inf; anything else is a failure.
            return (-math.inf, 0.0) if np.nanmin([*marks[-1], 0]) == -np.inf else (math.nan,) * 2
        span = quarter * setting.dt
        early, late = (marks[-2] - marks[-3]) / span, (marks[-1] - marks[-2]) / (2 * span)
        value, sampling = mean_and_error((early + 2 * late) / 3)
        trend, trend_error = mean_and_error(late - early)
        unsettled = abs(trend) if abs(trend) > 4 * trend_error else 0.0
        error = math.hypot(sampling, setting.bias, unsettled)
        if error <= precision.tol or 8 * quarter * PATHS > precision.max_steps:
            return value, error
        quarter *= 2


class _Task:
    """Some sets to estimate. A class, so that dask does not search its contents for keys."""

    def __init__(self, recipe: Recipe, settings: list[_Setting], precision: Precision) -> None:
        self.recipe, self.settings, self.precision = recipe, settings, precision

    def __call__(self) -> np.ndarray:
        results = np.array([_estimate(self.recipe, one, self.precision) for one in self.settings])
        if not (results[:, 1] <= self.precision.tol).all():
            warn(
                f"An invasion exponent did not reach tol = {self.precision.tol:g} within "
                f"max_steps = {self.precision.max_steps:.3g}; see its stderr. Raise either."
            )
        return results


def simulated_exponent(linear: Linearisation, sets: np.ndarray, precision: Precision) -> da.Array:
    """Return (exponent, stderr) for each of `sets`, lazily."""
    recipe = Recipe.of(linear.case, DEFAULT.name)
    settings = _settings(linear, sets, recipe, precision.tol)
    count = _SETS_PER_TASK if len(sets) > 64 else 1
    tasks = [_Task(recipe, settings[k : k + count], precision) for k in range(0, len(sets), count)]
    run = dask.delayed(_Task.__call__, pure=True, name="invasion_exponent")
    return da.concatenate([da.from_delayed(run(t), (len(t.settings), 2), float) for t in tasks])

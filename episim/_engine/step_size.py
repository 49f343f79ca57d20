"""How fast a run changes, and the step that follows from it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from episim._engine.probing import is_singular
from episim._engine.program import local_rates
from episim._engine.schemes import Scheme
from episim._model.calculus import derivative, jacobian
from episim._model.equations import Equations
from episim._model.evaluate import Evaluator, evaluate, evaluate_all
from episim._model.expression import (
    COMPARISONS,
    MARK,
    REGIME,
    TIME,
    ZERO,
    Expr,
    fold,
    nodes,
    symbol,
)

_PILOT_STEPS = 48
_PILOT_SETS = 128

Columns = Mapping[str, np.ndarray]


class Rates(NamedTuple):
    """The fastest rates of a run, per unit of time."""

    drift: float
    noise: float

    def default_step(self, scheme: Scheme) -> float:
        """Return the step at which the scheme is accurate to well within 1%."""
        return self._step(scheme.drift_step[0], scheme.noise_step[0])

    def coarsest_step(self, scheme: Scheme) -> float:
        """Return the step past which results should not be trusted."""
        return self._step(scheme.drift_step[1], scheme.noise_step[1])

    def _step(self, drift_limit: float, noise_limit: float) -> float:
        pace = max(self.drift / drift_limit, self.noise / noise_limit)
        return 1 / pace if pace else math.inf


def round_down(step: float) -> float:
    """Round down to 1, 2, 2.5 or 5 times a power of ten."""
    exponent = math.floor(math.log10(step * (1 + 1e-9)))
    rungs = (float(f"{digits}e{exponent}") for digits in (5, 2.5, 2, 1))
    return next(rung for rung in rungs if rung <= step * (1 + 2e-9))


def measure_rates(equations: Equations, values: Columns, horizon: float) -> Rates:
    """Find the rates at the start, and along rough noise-free paths with and without disease."""
    states = equations.states
    rates = Evaluator(
        local_rates(states, equations.drift_between_jumps, equations.brownian_columns)
    )
    regimes = np.arange(equations.regime_count, dtype=float)[:, None]
    at_start = np.nan_to_num(rates({**values, TIME: 0.0, REGIME: regimes}), posinf=0).max(axis=1)

    # The fastest sets at the start, and an even sample of the others.
    size, count = at_start.shape[1], max(_PILOT_SETS // len(states), 2)
    spread = np.linspace(0, size - 1, min(size, count)).astype(int)
    sets = np.unique([*spread, *at_start.argmax(axis=1)])
    values = {name: column[sets] for name, column in values.items()}
    scope: dict[str, Any] = {**values, TIME: 0.0, REGIME: regimes}
    visited = _pilot(equations, scope, horizon)
    # Near a bound that the equation reaches, rates say nothing about the rest of the path.
    singular = is_singular(equations, values)
    visited |= {name: np.where(singular, values[name], visited[name]) for name in states}
    found = [rates(visited)]
    if equations.depends_on_time:
        span = horizon if equations.period is None else evaluate(equations.period, values)
        found.append(rates(scope | {TIME: np.linspace(0, 1, 65)[:, None, None] * span}))
    drift, noise = np.max([_finite_max(table) for table in found], axis=0)
    sparse = {k: v[:: _PILOT_STEPS // 4] if np.ndim(v) == 4 else v for k, v in visited.items()}
    drift = max(drift, _spectral_radius(equations, sparse).max())

    # A pilot that blows up must not shrink the step for all time.
    first = at_start.max(axis=1)
    ceiling = max(100 * first.max(), 1000 / horizon)
    drift = max(min(drift, ceiling), forcing_rate(equations, scope, horizon))
    return Rates(float(drift), float(min(noise, ceiling)))


def _finite_max(table: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(table), table, 0).max(axis=tuple(range(1, table.ndim)))


def _spectral_radius(equations: Equations, scope: Mapping[str, Any]) -> np.ndarray:
    count = len(equations.states)
    entries = evaluate_all(jacobian(equations.drift_between_jumps, equations.states), scope)
    matrices = np.moveaxis(np.where(np.isfinite(entries), entries, 0), 0, -1)
    return np.abs(np.linalg.eigvals(matrices.reshape(*entries.shape[1:], count, count))).max(-1)


def _pilot(equations: Equations, scope: dict[str, Any], horizon: float) -> dict[str, Any]:
    """Take long Euler steps; return a scope on (step, with or without disease, regime, set)."""
    states, drift = equations.states, equations.mean_drift
    slopes = [derivative(f, x) for f, x in zip(drift, states, strict=True)]
    field = Evaluator([*drift, *slopes])
    low, high = (evaluate_all(end, scope)[:, None] for end in (equations.lower, equations.upper))
    moves = np.array([[True, state not in equations.infected] for state in states])[..., None, None]
    x = np.clip(np.where(moves, evaluate_all(map(symbol, states), scope)[:, None], 0), low, high)
    least = np.zeros(x.shape[1:])
    least[0] = _spectral_radius(equations, scope)
    time, path, times = np.zeros(x.shape[1:]), [], []
    with np.errstate(all="ignore"):
        for _ in range(_PILOT_STEPS + 1):
            path.append(x)
            times.append(time)
            found = field(scope | dict(zip(states, x, strict=True)) | {TIME: time})
            found = np.where(np.isfinite(found), found, 0)
            rate = np.maximum(np.abs(found[len(states) :] * moves).max(axis=0), least)
            step = np.minimum(0.5 / rate, horizon / _PILOT_STEPS)
            x, time = np.clip(x + step * found[: len(states)] * moves, low, high), time + step
    return scope | dict(zip(states, np.stack(path, axis=1), strict=True)) | {TIME: np.stack(times)}


def forcing_rate(equations: Equations, scope: Mapping[str, Any], horizon: float) -> float:
    """Return the highest angular frequency of the coefficients that vary with time."""

    def is_forcing(node: Expr) -> bool:
        return TIME in node.names and not node.uses([*equations.states, MARK])

    parts: dict[Expr, None] = {}
    for _, body in equations.coefficients():
        fold(body, lambda node, args: None, is_leaf=is_forcing, known=parts)
    forcing = [node for node in parts if is_forcing(node)]
    if not forcing:
        return 0.0
    span = horizon if equations.period is None else evaluate(equations.period, scope).min()
    times = np.linspace(0, min(span, horizon), 2049)
    scope = {**scope, TIME: times[:, None, None]}
    curves = evaluate_all(forcing, scope)
    with np.errstate(all="ignore"):
        steepest = 2 * np.abs(np.diff(curves, axis=1)).max(axis=1) / np.ptp(curves, axis=1)
    # A step in a coefficient looks as fast as the sampling; the cap gives it 1/1000 of the span.
    rates = [min(_finite_max(steepest).max() / times[1], 200 / times[-1])]

    # Samples can miss a fast wave or a short pulse, so read those from the formula.
    inner = [node for part in forcing for node in nodes(part) if TIME in node.names]
    waves = [derivative(node.args[0], TIME) for node in inner if node.op in ("sin", "cos")]
    waves += [20 * derivative(node.args[0], TIME) for node in inner if node.op == "floor"]
    rates += list(_finite_max(np.abs(evaluate_all(waves, scope))))
    gaps = [node.args[0] - node.args[1] for node in inner if node.op in COMPARISONS]
    switches = [-gap / derivative(gap, TIME) for gap in gaps if _is_linear_in_time(gap)]
    moments = np.sort(evaluate_all([ZERO, *switches], scope | {TIME: 0.0}), axis=0)
    lengths = np.diff(moments, axis=0)[(moments[:-1] >= 0) & (moments[1:] < horizon)]
    return float(max([*rates, 10 / lengths.min(initial=np.inf, where=lengths > 1e-9 * times[-1])]))


def _is_linear_in_time(body: Expr) -> bool:
    return not derivative(body, TIME).uses([TIME]) and all(n.op != "floor" for n in nodes(body))

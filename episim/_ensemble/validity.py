"""Checks of parameter values and initial states, made before anything is computed."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from episim._errors import EpisimError, warn
from episim._model.checks import requirements
from episim._model.equations import Equations, JumpSource
from episim._model.evaluate import evaluate, evaluate_all
from episim._model.expression import MARK, REGIME, TIME, ZERO, Expr, call, symbol
from episim._model.formulas import Formulas, constant_scope
from episim._model.model import Model

Columns = Mapping[str, np.ndarray]


def sampled_scope(equations: Equations, values: Columns, horizon: float | None) -> dict[str, Any]:
    """Return a scope on the axes (regime, time, parameter set), with times up to `horizon`."""
    size = len(values[equations.states[0]])
    span = horizon or 0.0 if equations.period is None else evaluate(equations.period, values)
    count = min(max(2**20 // size, 9), 257) if equations.depends_on_time else 1
    return constant_scope(equations, values) | {
        TIME: np.linspace(0, 1, count)[:, None] * span,
        REGIME: np.arange(equations.regime_count, dtype=float)[:, None, None],
    }


def _where(wrong: np.ndarray, names: Iterable[str], scope: Mapping[str, Any]) -> str:
    """Quote the values of `names` at the first place where something is wrong."""
    names = sorted(name for name in names if not name.startswith("$") or name == MARK)
    wrong, *columns = np.broadcast_arrays(wrong, *(scope[name] for name in names))
    first = np.argmax(wrong)
    quoted = [
        f"{k.lstrip('$')} = {v.flat[first]:.10g}" for k, v in zip(names, columns, strict=True)
    ]
    return ", ".join(quoted) or "the given numbers"


def check_values(model: Model, values: Columns, horizon: float | None) -> None:
    """Refuse values that make the model meaningless."""
    equations = model._equations
    scope = sampled_scope(equations, values, horizon)
    unset = {state for state in model.states if np.isnan(values[state]).any()}

    def require(statement: str, holds: Expr) -> None:
        wrong = ~evaluate(holds, scope)
        if wrong.any() and not holds.uses(unset):
            here = _where(wrong, holds.names, scope)
            raise EpisimError(f"In {model.name}, {statement}, but here {here}. Change the values.")

    formulas = Formulas(model)
    for name, ends in model.ranges.items():
        for end, sign, words, extreme in zip(
            ends, (">=", "<="), ("at least", "at most"), ("mark_min", "mark_max"), strict=True
        ):
            subject = f"{extreme}({name})" if MARK in formulas.expand(name).names else name
            holds = call(sign, formulas.expand(subject), formulas.expand(end or 0.0))
            require(f"{name} must be {words} {str(end).removesuffix('.0')}", holds)
    for statement, holds in requirements(equations).items():
        require(statement, holds)
    for state, low, high in zip(model.states, equations.lower, equations.upper, strict=True):
        inside = call("and", call(">=", symbol(state), low), call("<=", symbol(state), high))
        require(f"the initial value of {state} must lie within its bounds [{low}, {high}]", inside)
    for statement, text in model.requires.items():
        require(statement, formulas.expand(text, condition=True))
    if not unset:
        _check_finite(equations, scope)
        for source in equations.jumps:
            _check_jumps_stay_inside(equations, source, scope)
            _check_compensator(equations, source, scope)


def check_period(equations: Equations, values: Columns) -> bool:
    """Tell whether the coefficients repeat with the model's period, or do not vary at all."""
    if not equations.depends_on_time or equations.period is None:
        return not equations.depends_on_time
    bodies = [body for _, body in equations.coefficients() if TIME in body.names]
    period = evaluate(equations.period, values)
    generic = {state: 0.31 + 0.07 / (k + 1) for k, state in enumerate(equations.states)}
    scope: dict[str, Any] = sampled_scope(equations, values, None) | generic | {MARK: 0.23}
    times = scope[TIME][:: -(-len(scope[TIME]) // 64)] + 0.0137 * period
    first = evaluate_all(bodies, scope | {TIME: times})
    tolerance = 1e-6 * np.abs(first).max(axis=2, keepdims=True)
    later = (evaluate_all(bodies, scope | {TIME: times + k * period}) for k in (1, 7, 1000))
    return all((np.abs(values - first) <= 10 * tolerance).all() for values in later)


def _check_finite(equations: Equations, scope: Mapping[str, Any]) -> None:
    for place, body in equations.coefficients():
        if MARK not in body.names and (wrong := ~np.isfinite(evaluate(body, scope))).any():
            raise EpisimError(
                f"In {equations.name}, {place} is not a finite number at "
                f"{_where(wrong, body.names, scope)}. Look for a division by zero, or a root or "
                "logarithm of a negative number."
            )


def _check_jumps_stay_inside(
    equations: Equations, source: JumpSource, scope: Mapping[str, Any]
) -> None:
    """Try jumps from the start, and from there with each state moved towards its bounds."""
    stride = -(-len(scope[TIME]) // 9)
    scope = {**scope, TIME: scope[TIME][::stride]}
    marks = np.broadcast_arrays(*(evaluate(mark, scope) for mark in source.measure.samples()))
    scope[MARK] = np.reshape(marks, (len(marks), *[1] * (3 - marks[0].ndim), *marks[0].shape))
    happens = evaluate(source.rate * source.law.clock, scope) > 0
    for i, (state, effect) in enumerate(zip(equations.states, source.effect, strict=True)):
        low, high = evaluate(equations.lower[i], scope), evaluate(equations.upper[i], scope)
        start = scope[state]
        floor = np.where(np.isfinite(low), low, start)
        probes = [start, floor + 1e-6 * (start - floor)]
        # Higher values may be out of reach while other states stay as they are.
        if not effect.uses(set(equations.states) - {state}) and np.isfinite(high).all():
            probes += [floor + share * (high - floor) for share in (0.25, 0.5, 0.75, 1 - 1e-6)]
        for probe in probes:
            here = scope | {state: probe}
            landed, slack = probe + evaluate(effect, here), 1e-12 * np.abs(probe)
            wrong = happens & ~((landed >= low - slack) & (landed <= high + slack))
            if wrong.any():
                raise EpisimError(
                    f"In {equations.name}, a jump of {source.name} takes {state} out of its bounds "
                    f"[{equations.lower[i]}, {equations.upper[i]}] at "
                    f"{_where(wrong, {state, *effect.names}, here)}. Make the jump smaller, "
                    "narrow the law of its mark, or widen `bounds`."
                )


def _check_compensator(equations: Equations, source: JumpSource, scope: Mapping[str, Any]) -> None:
    """Check, on some of the sets, that the mean jump exists and that the kernel gets it right."""
    if not source.compensated or not any(MARK in effect.names for effect in source.effect):
        return
    some = slice(None, None, -(-len(scope[equations.states[0]]) // 16))
    scope = {k: v[some] if np.ndim(v) == 1 else v for k, v in scope.items()} | {TIME: 0.0}
    measure = source.law.simulated
    for state, effect, used in zip(
        equations.states, source.effect, equations.mean_jump(source), strict=True
    ):
        tail, size = measure.tail(effect), measure.integrate(call("abs", effect))
        if tail is not ZERO and not evaluate(call("<", tail, 1e-6 * size + 1e-300), scope).all():
            raise EpisimError(
                f"In {equations.name}, the effect of jumps {source.name} on {state} grows too fast "
                "in z to have a usable mean. Narrow the law of the mark, or set compensated=False."
            )
        if equations.needs_rule(effect):
            gap = call("abs", used / source.rate - measure.integrate(effect))
            error = np.nan_to_num(evaluate(gap / size, scope)).max()
            if error > 1e-3:
                warn(
                    f"In {equations.name}, the compensator of jumps {source.name} on {state} is "
                    f"only accurate to {error:.1%}, because the effect has a kink that moves with "
                    "the state. Smooth it, or write it as (function of z) × (function of states)."
                )

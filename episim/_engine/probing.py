"""What the engine needs to know about each parameter set, found by evaluating the equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episim._engine.program import STORED_EXPONENT, local_rates
from episim._model.equations import Equations
from episim._model.evaluate import evaluate, evaluate_all
from episim._model.expression import (
    CONDITIONS,
    MARK,
    REGIME,
    TIME,
    ZERO,
    Expr,
    nodes,
    number,
    substitute,
)
from episim._model.marks import UNIFORMS

Columns = Mapping[str, np.ndarray]


def _generic_scope(equations: Equations, values: Columns) -> dict[str, Any]:
    """Return a point inside the bounds, on the axes (regime, parameter set)."""
    scope: dict[str, Any] = {**values, TIME: 0.7391}
    scope[REGIME] = np.arange(equations.regime_count, dtype=float)[:, None]
    for i, state in enumerate(equations.states):
        low, high = evaluate(equations.lower[i], values), evaluate(equations.upper[i], values)
        inward = 0.0731 * np.minimum(high - low, 1) / (1 + 0.1 * i)
        start = np.nan_to_num(values[state])
        scope[state] = np.where(
            start <= low, low + inward, np.where(start < high, start, high - inward)
        )
    return scope


def infected_terms(equations: Equations) -> list[Expr]:
    """Return all that moves the infected states, with each mark at a typical value."""
    typical = {name: number(0.37) for name in UNIFORMS}
    vectors = [equations.drift, *equations.diffusion.values()]
    for source in equations.jumps:
        mark = {MARK: substitute(source.law.draw, typical)}
        vectors.append(tuple(source.rate * substitute(entry, mark) for entry in source.effect))
    rows = [equations.states.index(state) for state in equations.infected]
    return [vector[i] for vector in vectors for i in rows if vector[i] is not ZERO]


def has_disease_free_state(equations: Equations, values: Columns) -> np.ndarray:
    """Mask the sets in which nothing moves the infected states once they are all zero."""
    scope = _generic_scope(equations, values)
    absent = dict.fromkeys(equations.infected, ZERO)
    left = [substitute(term, absent) for term in infected_terms(equations)]
    left += [equations.lower[equations.states.index(state)] for state in equations.infected]
    # One point shows that a smooth expression vanishes everywhere, but not a piecewise one.
    switches = [n for body in left for n in nodes(body) if n.op in (*CONDITIONS, "min", "max")]
    if any(node.uses(equations.varying) for node in switches):
        return np.zeros(len(scope[equations.states[0]]), bool)
    found = evaluate_all(left, scope)
    return ((found == 0) | (found == -np.inf)).all(axis=(0, 1))


def is_linear(equations: Equations, values: Columns) -> np.ndarray:
    """Mask the sets whose infected equations scale with the infected states once these are tiny."""
    scope, terms = _generic_scope(equations, values), infected_terms(equations)

    def slope(exponent: int) -> np.ndarray:
        tiny = {name: np.ldexp(1 + k / 7, exponent) for k, name in enumerate(equations.infected)}
        return np.ldexp(evaluate_all(terms, scope | tiny), -exponent)

    with np.errstate(all="ignore"):
        near, nearer = slope(STORED_EXPONENT), slope(STORED_EXPONENT - 30)
        alike = (np.abs(near - nearer) <= 1e-12 * np.abs(near) + 1e-30).all(axis=(0, 1))
    return alike & has_disease_free_state(equations, values)


def is_singular(equations: Equations, values: Columns) -> np.ndarray:
    """Mask the sets whose rates grow without limit at a bound, as under √I noise."""
    rooted = {
        name
        for _, body in equations.coefficients()
        for node in nodes(body)
        if node.op in ("sqrt", "^")
        for name in node.args[0].names.intersection(equations.states)
    }
    scope = _generic_scope(equations, values)
    singular = np.zeros(len(scope[equations.states[0]]), bool)
    rates = local_rates(equations.states, equations.drift, equations.diffusion.values())
    for state in rooted:
        i = equations.states.index(state)
        for bound in (evaluate(end[i], values) for end in (equations.lower, equations.upper)):
            with np.errstate(all="ignore"):
                near, nearer = (
                    evaluate_all(rates, scope | {state: bound + share * (scope[state] - bound)})
                    for share in (1e-6, 1e-14)
                )
                singular |= (nearer > 2 * near + 1e-6).any(axis=(0, 1))
    return singular

"""The basic reproduction number and its elasticities."""

import numpy as np
import xarray as xr

from episim._ensemble.sweep import Case, Models, Values, make_sweep
from episim._errors import EpisimError
from episim._model.calculus import derivative, jacobian, terms
from episim._model.equations import Equations
from episim._model.evaluate import evaluate_all
from episim._model.expression import ZERO, Expr, call, substitute, total
from episim._model.formulas import constant_scope, over_period, regime_mean
from episim._theory.disease_free import DiseaseFree
from episim._theory.field import as_matrices, leading_eigenvalue
from episim._theory.linear import Linearisation
from episim._theory.results import gather, report_missing, single


def _is_negated(term: Expr) -> bool:
    return term.op == "neg" or (term.op == "number" and term.value < 0)


def _flows(body: Expr, states: frozenset[str]) -> list[Expr]:
    """Split a drift into flows, also where it is factored as I*(beta*S - gamma)."""
    found = []
    for term in terms(body):
        inner = term.args[0] if term.op == "neg" else term
        factors = [terms(factor) for factor in inner.args] if inner.op == "*" else []
        for k, parts in enumerate(factors):
            if any(_is_negated(p) and not p.uses(states) for p in parts) and any(
                p.uses(states) for p in parts
            ):
                products = (part * inner.args[1 - k] for part in parts)
                found += [product if inner is term else -product for product in products]
                break
        else:
            found.append(term)
    return found


def _infection_rates(equations: Equations) -> list[Expr]:
    """Return the matrix F of new infections, row by row.

    A new infection is a gain that is not linear in the states, and is not another infected
    state's loss. Failing that, it is a state's gain in proportion to itself.
    """
    infected, states = equations.infected, frozenset(equations.states)
    rows = [equations.states.index(state) for state in infected]
    if equations.new_infections is not None:
        return jacobian([equations.new_infections[i] for i in rows], infected)
    flows = [_flows(equations.mean_drift[i], states) for i in rows]
    everywhere = {flow for row in flows for flow in row}

    def is_contact(flow: Expr) -> bool:
        return -flow not in everywhere and any(derivative(flow, x).uses(states) for x in infected)

    def gains(row: list[Expr], source: str) -> Expr:
        return total(call("max", derivative(flow, source), 0) for flow in row)

    contacts = [[f for f in row if is_contact(f) and not _is_negated(f)] for row in flows]
    if any(contacts):
        return [gains(row, source) for row in contacts for source in infected]
    pairs = zip(infected, flows, strict=True)
    return [
        gains(row, source) if source == own else ZERO for own, row in pairs for source in infected
    ]


def reproduction_number(case: Case) -> np.ndarray:
    """Return the spectral radius of F·V⁻¹ for each set."""
    case = Case(case.model.replace(diffusion={}), case.values)  # root noise does not bar an R0
    equations, free = case.equations, DiseaseFree(case)
    count, absent = len(free.infected), dict.fromkeys(free.infected, ZERO)
    drift = [equations.mean_drift[equations.states.index(state)] for state in free.infected]
    entries = [*_infection_rates(equations), *jacobian(drift, free.infected)]
    entries = [substitute(entry, absent) for entry in entries]
    if equations.depends_on_time or equations.generator:
        if count > 1 or not Linearisation(free).rests(noise=False)[free.valid].all():
            raise EpisimError(
                f"R0 does not apply to {equations.name}: with seasons or regimes, averaged rates "
                "give the threshold only for one infected state and a constant disease-free "
                "state. Use es.invasion_exponent(model.without_noise())."
            )
        entries = [regime_mean(equations, over_period(equations, entry)) for entry in entries]
    values = evaluate_all(entries, constant_scope(equations, case.values | free.state))
    infections, growth = (as_matrices(half, count) for half in np.split(values, 2))
    transitions = infections - growth
    sound = free.valid & (leading_eigenvalue(-transitions) < 0) & (infections >= 0).all(axis=(1, 2))
    report_missing(
        ~sound[free.valid],
        f"R0 of {equations.name} is undefined, because without new infections the infected do "
        'not decline. Declare the new infections, as in new_infections={"I": "beta*S*I"}.',
    )
    safe = np.where(sound[:, None, None], transitions, np.eye(count))
    return np.where(sound, leading_eigenvalue(infections @ np.linalg.inv(safe)), np.nan)


def r0(
    model: Models, *, example: str | None = None, params: Values = None, initial: Values = None
) -> xr.DataArray:
    """Return the basic reproduction number of the noise-free equations.

    R0 is the spectral radius of F·V⁻¹, where F holds the rates of new infection and V those of
    all other changes of the infected states, at the disease-free state (van den Driessche and
    Watmough, "Reproduction numbers and sub-threshold endemic equilibria for compartmental
    models of disease transmission"). With seasons or regimes and one infected state it is
    mean F / mean V; with more it does not apply, and `invasion_exponent` gives the threshold.

    Parameters
    ----------
    model, example, params, initial
        As for `simulate`.

    Returns
    -------
    xarray.DataArray
        Along (model, parameter).

    Examples
    --------
    >>> es.r0("sis_gray", params={"beta": [0.005, 0.01]}).values
    array([[2., 4.]])
    """
    sweep = make_sweep(model, example, params, initial)
    parts = [{"R0": reproduction_number(case)} for case in sweep.cases(need_initial=False)]
    return single(gather(sweep, "R0", parts, {"R0": "basic reproduction number"}), "R0")


def sensitivity(
    model: Models, *, example: str | None = None, params: Values = None, initial: Values = None
) -> xr.DataArray:
    """Return the elasticities of R0, (p/R0)·∂R0/∂p for each parameter p.

    An elasticity of 0.4 means that 1% more of p gives 0.4% more of R0.

    Parameters
    ----------
    model, example, params, initial
        As for `simulate`.

    Returns
    -------
    xarray.DataArray
        Along (model, parameter, wrt), where `wrt` holds the parameters' names.

    Examples
    --------
    >>> round(es.sensitivity("siri_levy", example="table2").sel(wrt="delta").item(), 4)
    0.1604
    """
    sweep, step = make_sweep(model, example, params, initial), 1e-4
    cases = sweep.cases(need_initial=False)
    names = list(dict.fromkeys(k for c in cases for k in c.values if k not in c.model.states))
    parts = []
    for case in cases:
        table = np.full((case.size, len(names)), np.nan)
        for k, name in enumerate(names):
            if name in case.values and name not in case.model.states:
                low, high = (
                    reproduction_number(case.with_values({name: case.values[name] * np.exp(shift)}))
                    for shift in (-step, step)
                )
                with np.errstate(all="ignore"):
                    table[:, k] = np.log(high / low) / (2 * step)
        parts.append({"elasticity": table})
    result = gather(sweep, "Sensitivity", parts, {"elasticity": "elasticity of R0"}, ["wrt"])
    return single(
        result.assign_coords(wrt=("wrt", names, {"long_name": "parameter"})), "elasticity"
    )

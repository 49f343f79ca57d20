"""The stationary density of a one-state diffusion."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.sweep import Case, Models, Values, make_sweep
from episim._errors import EpisimError
from episim._model.evaluate import evaluate_all
from episim._model.expression import REGIME, TIME, ZERO, Expr, substitute, symbol, total
from episim._theory.line import POSITION, Chart, SpeedMeasure, chart, line_of_state
from episim._theory.results import gather, report_missing, single

MAX_VALUES = 20_000_000


def speed_measure(case: Case) -> tuple[Chart, SpeedMeasure]:
    """Tabulate the stationary law, or say why the model has none of this kind."""
    equations = case.equations
    noises = [column[0] for column in equations.diffusion.values()]
    rates = total(j.rate * j.law.clock for j in equations.jumps if j.effect[0] is not ZERO)
    obstacles = {
        f"has {len(equations.states)} states": len(equations.states) > 1,
        "has seasons or regimes": any(b.uses([TIME, REGIME]) for _, b in equations.coefficients()),
        "has no white noise": not noises,
    }
    if not any(obstacles.values()) and evaluate_all([rates], case.values).any():
        obstacles["has jumps (see model.without_jumps())"] = True
    for obstacle in (text for text, applies in obstacles.items() if applies):
        raise EpisimError(
            f"The exact density needs a one-state diffusion, and {equations.name} {obstacle}. "
            "Simulate it and use ds.epi.stationary_histogram()."
        )
    (state,) = equations.states
    mapping = chart(symbol(state), equations.lower[0], equations.upper[0], case.values)
    line = line_of_state(state, mapping, equations.drift[0], noises)
    return mapping, SpeedMeasure(line, case.values)


def stationary_expectation(case: Case, body: Expr) -> np.ndarray:
    """Return the stationary mean of an expression in the one state; NaN where there is none."""
    parts = []
    for sets in np.array_split(np.arange(case.size), -(-case.size // 256)):
        mapping, measure = speed_measure(case.take(sets))
        parts.append(measure.expect(substitute(body, {case.model.states[0]: mapping.state})))
    return np.concatenate(parts)


def density_at(case: Case, x: np.ndarray) -> np.ndarray:
    """Return the density along (set, x); NaN for a set that has none."""
    parts = []
    for sets in np.array_split(np.arange(case.size), -(-case.size // 256)):
        some = case.take(sets)
        mapping, measure = speed_measure(some)
        y = evaluate_all([mapping.position], some.values | {case.model.states[0]: x[:, None]})[0]
        inside = np.isfinite(y)
        y = np.where(inside, y, 0)
        stretch = evaluate_all([mapping.stretch], some.values | {POSITION: y})[0]
        with np.errstate(all="ignore"):
            density = np.nan_to_num(np.exp(measure.log_density(y)) / np.abs(stretch))
        parts.append(np.where(measure.exists, np.where(inside, density, 0), np.nan).T)
    return np.concatenate(parts)


def _default_points(cases: list[Case]) -> np.ndarray:
    ends = []
    for case in cases:
        some = case.take(slice(None, None, -(-case.size // 256)))
        mapping, measure = speed_measure(some)
        y = np.stack([measure.quantile(1e-6), measure.quantile(1 - 1e-6)])
        ends += [
            *evaluate_all([mapping.state], some.values | {POSITION: y})[0][:, measure.exists].flat
        ]
    return np.linspace(min(ends, default=0), max(ends, default=1), 401)


def stationary_density(
    model: Models,
    *,
    example: str | None = None,
    params: Values = None,
    initial: Values = None,
    x: Sequence[float] | np.ndarray | xr.DataArray | None = None,
) -> xr.DataArray:
    """Return the exact stationary density of dx = f dt + g dW.

    It is the normalised speed measure, p(x) ∝ exp(∫ˣ 2f/g² dy)/g², and 0 on and beyond the bounds.

    Parameters
    ----------
    model, example, params, initial
        As for `simulate`. The model has one state, and no jumps, seasons or regimes.
    x : sequence of float, optional
        Where to evaluate it; by default at 401 points that span the mass.

    Returns
    -------
    xarray.DataArray
        Along (model, parameter, x). It is NaN for a set in which the disease dies out.

    Examples
    --------
    >>> density = es.stationary_density("sis_gray")
    >>> round((density * density.x).integrate("x").item(), 2)
    47.4
    """
    sweep = make_sweep(model, example, params, initial)
    cases = sweep.cases(need_initial=False)
    points = _default_points(cases) if x is None else np.atleast_1d(np.array(x))
    if points.ndim != 1 or points.dtype.kind not in "iuf" or not np.isfinite(points).all():
        raise EpisimError("Expected a flat list of finite numbers for `x`.")
    if not 0 < points.size * sweep.size <= MAX_VALUES:
        raise EpisimError(f"Ask for 1 to {MAX_VALUES:,} values in all. Change `x` or the sweep.")
    parts = [{"density": density_at(case, points.astype(float))} for case in cases]
    report_missing(
        np.concatenate([np.isnan(part["density"][:, 0]) for part in parts]),
        "There is no stationary density: the speed measure has infinite mass, as when the "
        "disease dies out, or the noise is zero. See es.invasion_exponent.",
    )
    result = gather(sweep, "Stationary density", parts, {"density": "stationary density"}, ["x"])
    axis = provenance.coordinate("x", points.astype(float), cases[0].model.states[0])
    return single(result.assign_coords(x=axis), "density")

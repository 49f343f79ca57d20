"""A fit as a table and as text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from episim._errors import EpisimError, unknown
from episim._inference import record
from episim._inference.bootstrap import draw_estimates
from episim._model import fields
from episim._model.model import Model
from episim._observation.observations import resolve_formulas
from episim._symbolic.evaluate import evaluate
from episim._symbolic.expression import REGIME, TIME, Expr, substitute

_DRAWS = 2000


def summarise(fit: xr.Dataset, derived: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Return one row for each estimate, and then one for each `derived` formula."""
    table = fit[["estimate", "stderr", "ci_low", "ci_high", "note"]].to_dataframe()
    formulas = fields.table(derived, "derived", fields.formula)
    if not formulas:
        return table
    problem = record.read_problem(fit)
    model = problem.curves.model
    known = [*model.states, *model.parameters, *model.derived, TIME]
    bodies = dict(zip(formulas, resolve_formulas(model, formulas.values()), strict=True))
    for name, body in bodies.items():
        if name in table.index:
            raise EpisimError(f"{name} in `derived` is the name of an estimate. Choose another.")
        if REGIME in body.names:
            raise EpisimError(f"{name} in `derived` differs between regimes. Write it for one.")
        undefined = sorted(body.names.difference(known))
        if undefined:
            raise unknown("name", undefined[0], known, f"in the formula of {name}")

    drawn = draw_estimates(problem, fit["minima"].values, _DRAWS, with_model_noise=False).estimates
    case = problem.curves.case(np.vstack([fit["estimate"].values, drawn]))
    tail = (1 - fit.attrs["level"]) / 2
    for name, body in bodies.items():
        values = evaluate(body, {**case.values, TIME: model.t_start}) + np.zeros(case.size)
        if not np.isfinite(values).all():
            raise EpisimError(
                f"{name} is not finite for some plausible estimates. Look for a division by "
                "zero, or a root or logarithm of a negative number, or narrow the bounds."
            )
        low, high = np.quantile(values[1:], [tail, 1 - tail])
        stderr = (high - low) / (2 * stats.norm.isf(tail))
        table.loc[name] = [values[0], stderr, low, high, _note_on_derived(fit, body, model)]
    return table


def _note_on_derived(fit: xr.Dataset, body: Expr, model: Model) -> str:
    """Pass on that draws spread too little along a direction in which the loss is flat."""
    used = body.names | substitute(body, model._equations.initial).names
    flat = fit["name"].values[fit["stderr"].isnull().values]
    doubtful = [name for name in flat if name in used]
    return f"may be too narrow: see {', '.join(doubtful)}" if doubtful else ""


def log_likelihood(fit: xr.Dataset) -> float:
    """Return the log-likelihood at the estimates, with all constants."""
    loss, fitted = record.read_loss(fit)
    return loss.log_likelihood(fitted)


def aic(fit: xr.Dataset) -> float:
    """Return Akaike's information criterion."""
    count = fit.sizes["name"] + record.read_loss(fit)[0].parameter_count
    return 2 * count - 2 * log_likelihood(fit)


def describe(fit: xr.Dataset) -> str:
    """Write the report that printing a fit shows."""
    model, calendar = record.read_model(fit), record.read_calendar(fit)
    unit = f", in {model.time_unit}s" if model.time_unit else ""
    start = model.t_start
    clock = f", where t = {start:.10g}" if start else ""
    origin = calendar.show_time(start)
    if calendar.kind == "number" and calendar.scale != 1 and model.time_unit:
        origin = f"{calendar.data_unit(model.time_unit)} {origin}"
    lines = [
        f"{fit.attrs['title']}, {fit.attrs['loss'].replace('_', ' ')} loss, "
        f"{100 * fit.attrs['level']:g}% intervals",
        f"Time runs from {origin}{clock}{unit}.",
        *(_describe_series(fit.sel(series=name)) for name in fit["series"].values),
        f"Log-likelihood {log_likelihood(fit):.2f}, AIC {aic(fit):.2f}.",
        "",
        summarise(fit).to_string(float_format="{:.5g}".format, index_names=False),
        *(f"Warning: {message}" for message in fit.attrs["warnings"].splitlines()),
    ]
    return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines())


def _describe_series(series: xr.Dataset) -> str:
    lengths = (series["period_end"] - series["period_start"]).values
    what = f"values of {series['expression'].item()}"
    if lengths.any():
        spans = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (lengths.min(), lengths.max())))
        what = f"counts of {series['expression'].item()} over periods of {spans}"
    error = float(((series["observed"] - series["fitted"]) ** 2).mean()) ** 0.5
    dispersion = series["dispersion"].item()
    text = f"{series['series'].item()}: {int(series['observed'].count())} {what}; RMSE {error:.4g}"
    return text if np.isnan(dispersion) else f"{text}, dispersion k = {dispersion:.3g}"

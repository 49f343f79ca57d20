"""A fit as a table and as text."""

import numpy as np
import pandas as pd
import xarray as xr

from episim._fitting import record


def summarise(fit: xr.Dataset) -> pd.DataFrame:
    """Return one row for each estimate."""
    return fit[["estimate", "stderr", "ci_low", "ci_high", "note"]].to_dataframe()


def describe(fit: xr.Dataset) -> str:
    """Write the report that printing a fit shows."""
    model, calendar = record.read_model(fit), record.read_calendar(fit)
    unit = f", in {model.time_unit}s" if model.time_unit else ""
    start = model.t_start
    clock = f", where t = {start:.10g}" if start else ""
    lines = [
        f"{fit.attrs['title']}, {fit.attrs['loss'].replace('_', ' ')} loss, "
        f"{100 * fit.attrs['level']:g}% intervals",
        f"Time runs from {calendar.show_time(start)}{clock}{unit}.",
        *(_describe_series(fit.sel(series=name)) for name in fit["series"].values),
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
    return f"{series['series'].item()}: {int(series['observed'].count())} {what}; " + (
        f"RMSE {error:.4g}" + ("" if np.isnan(dispersion) else f", dispersion k = {dispersion:.3g}")
    )

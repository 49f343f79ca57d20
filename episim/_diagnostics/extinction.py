"""Growth rates, extinction times and survival."""

import numpy as np
import xarray as xr

from episim._diagnostics import paths
from episim._ensemble import provenance
from episim._errors import EpisimError
from episim._model import fields
from episim._theory.results import gather

RELATIVE_THRESHOLD = 1e-6
_NORMAL_QUANTILE = 1.959963984540054


def log_infected(ds: xr.Dataset) -> xr.DataArray:
    """Return the paths of `log_infected`, or say why there are none."""
    if "log_infected" not in ds:
        raise EpisimError("This needs `log_infected`. Give the model infected=[...], and keep it.")
    return paths.series(ds, "log_infected")


def default_threshold(ds: xr.Dataset) -> xr.DataArray:
    """Return a millionth of the infected total at t = 0, whether or not that time was saved."""
    sweep, lay_out = provenance.read_sweep(ds)
    totals = [
        sum((case.values[state] for state in case.model.infected), np.zeros(case.size))
        for case in sweep.cases(checked=False)
    ]
    parts = [{"threshold": RELATIVE_THRESHOLD * infected} for infected in totals]
    return lay_out(gather(sweep, "Threshold", parts, {}))["threshold"]


def _growth_rate(logs: np.ndarray, time: np.ndarray, first: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        slope = (logs[..., -1] - logs[..., first]) / (time[-1] - time[first])
    return np.where(logs[..., -1] == -np.inf, -np.inf, slope)


def _extinction_time(logs: np.ndarray, time: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        below = logs <= np.log(threshold)[..., None]
    last_run = np.where(below.all(axis=-1), len(time), below[..., ::-1].argmin(axis=-1))
    return np.append(time, np.nan)[len(time) - last_run]


def _wilson(share: xr.DataArray, count: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    weight = _NORMAL_QUANTILE**2 / count.where(count > 0)
    half = (weight * share * (1 - share) + weight**2 / 4) ** 0.5
    low, high = ((share + weight / 2 + side * half) / (1 + weight) for side in (-1, 1))
    return low.where(share != 0, 0), high.where(share != 1, 1)


def extinction(
    ds: xr.Dataset, *, threshold: float | None = None, burn_in: float | None = None
) -> xr.Dataset:
    """Measure how fast the infection grows, and when it falls below a threshold for good."""
    logs, first = log_infected(ds), paths.window_start(ds, burn_in)
    if threshold is None:
        level = default_threshold(ds)
    elif (level := xr.DataArray(fields.real(threshold, "threshold"))) < 0:
        raise EpisimError(f"The threshold is {threshold}. Give a prevalence of 0 or more.")
    growth = paths.along_time(_growth_rate, logs, first=first).where(paths.finished(ds))
    mean_growth, growth_stderr, _ = paths.over_seeds(growth)
    counted = growth.notnull()
    when = paths.along_time(_extinction_time, logs, level).where(counted)
    probability, _, count = paths.over_seeds(when.notnull().where(counted))
    low, high = _wilson(probability, count)
    ended = (when <= paths.time_like(logs)).sum("seed").assign_coords(time=ds["time"])
    variables = {
        "growth_rate": (growth, "slope of log_infected across the window, along one path"),
        "mean_growth_rate": (mean_growth, "mean over seeds of the growth rate"),
        "growth_rate_stderr": (growth_stderr, "standard error of the mean growth rate"),
        "extinction_time": (when, "first saved time from which the path stays below the threshold"),
        "probability": (probability, "share of paths that end below the threshold"),
        "probability_low": (low, "lower end of the 95% Wilson interval"),
        "probability_high": (high, "upper end of the 95% Wilson interval"),
        "survival": (1 - ended / count.where(count > 0), "share of paths not yet below for good"),
        "seeds_used": (count, "number of paths that did not fail"),
    }
    given = {} if threshold is None else {"threshold": float(threshold)}
    return paths.as_result(ds, "Extinction", variables, burn_in=float(ds["time"][first]), **given)

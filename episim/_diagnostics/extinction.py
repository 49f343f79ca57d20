"""Growth rates, extinction times and survival."""

import numpy as np
import xarray as xr

from episim._diagnostics import edits, paths
from episim._ensemble.runs import Cells
from episim._ensemble.sweep import Case
from episim._errors import EpisimError
from episim._model import fields

RELATIVE_THRESHOLD = 1e-6
_NORMAL_QUANTILE = 1.959963984540054


def _initial_total(case: Case) -> dict[str, np.ndarray]:
    return {"total": sum((case.values[k] for k in case.model.infected), np.zeros(case.size))}


def default_threshold(ds: xr.Dataset) -> xr.DataArray:
    """Return a millionth of the initial infected total, whether or not the start was saved."""
    return RELATIVE_THRESHOLD * Cells(ds).map(_initial_total)["total"]


def _unless_moved(values: np.ndarray, moved: np.ndarray) -> np.ndarray:
    if moved.any():
        raise EpisimError(
            "The paths do not start at the recorded initial values, as after rescaling, so the "
            "default threshold does not fit them. Use the result as simulated, or call "
            "extinction(threshold=...)."
        )
    return values


def if_threshold_fits(ds: xr.Dataset, found: xr.DataArray, logs: xr.DataArray) -> xr.DataArray:
    """Return what was `found` with the default threshold. It fails for rescaled paths."""
    cells = Cells(ds)
    moved = edits.differs_at_start(ds, cells, logs, cells.map(_initial_total)["total"], log=True)
    return paths.elementwise(_unless_moved, found, moved, kind=float)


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


def per_path(
    ds: xr.Dataset, threshold: float | None, first: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return each path's growth rate from the index `first` on, and its time of extinction."""
    logs = edits.log_infected(ds)
    if threshold is None:
        level = default_threshold(ds)
    elif (level := xr.DataArray(fields.real(threshold, "threshold"))) < 0:
        raise EpisimError(f"The threshold is {threshold}. Give a prevalence of 0 or more.")
    growth = paths.where_whole(ds, paths.along_time(_growth_rate, logs, first=first), logs)
    when = paths.along_time(_extinction_time, logs, level).where(growth.notnull())
    return growth, if_threshold_fits(ds, when, logs) if threshold is None else when


def _extinction(ds: xr.Dataset, threshold: float | None, burn_in: float | None) -> xr.Dataset:
    first = paths.window_start(ds, burn_in)
    growth, when = per_path(ds, threshold, first)
    mean_growth, growth_stderr, _ = paths.over_seeds(growth)
    counted = growth.notnull()
    probability, _, count = paths.over_seeds(when.notnull().where(counted))
    low, high = _wilson(probability, count)
    ended = (when <= paths.time_like(ds["log_infected"])).sum("seed")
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
    return paths.described(variables, burn_in=float(ds["time"][first]), **given)


def extinction(
    ds: xr.Dataset, *, threshold: float | None = None, burn_in: float | None = None
) -> xr.Dataset:
    """Measure how fast the infection grows, and when it falls below a threshold for good."""
    return paths.diagnose(ds, "Extinction", _extinction, threshold, burn_in)

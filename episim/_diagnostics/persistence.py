"""Time averages."""

import numpy as np
import xarray as xr

from episim._diagnostics import paths
from episim._diagnostics.paths import Variable
from episim._ensemble import provenance
from episim._theory.criteria import Assessment
from episim._theory.results import gather


def _student_quantile(count: np.ndarray) -> np.ndarray:
    from scipy.special import stdtrit

    return stdtrit(np.where(count > 1, count - 1, np.nan), 0.975)


def published_bounds(ds: xr.Dataset, variable: Variable) -> xr.Dataset:
    """Return `lower_bound` and `upper_bound` of the long-run mean; NaN where none applies."""
    if not provenance.has_sweep(ds):
        return xr.Dataset({"lower_bound": np.nan, "upper_bound": np.nan})
    sweep, lay_out = provenance.read_sweep(ds)
    parts = [
        Assessment(case).bounds(paths.summed_states(case.model, variable))
        for case in sweep.cases(checked=False)
    ]
    return lay_out(gather(sweep, "Bounds", parts, {}))


def persistence_in_mean(
    ds: xr.Dataset, variable: Variable = None, *, burn_in: float | None = None
) -> xr.Dataset:
    """Average each path over the window, then over seeds."""
    values, first = paths.series(ds, variable), paths.window_start(ds, burn_in)
    average = paths.along_time(paths.time_average, values, first=first).where(paths.finished(ds))
    estimate, stderr, count = paths.over_seeds(average)
    factor = xr.apply_ufunc(_student_quantile, count, dask="parallelized", output_dtypes=[float])
    bounds = published_bounds(ds, variable)
    lower, upper = (bounds[k].broadcast_like(estimate) for k in ("lower_bound", "upper_bound"))
    if estimate.chunks:
        lower, upper = (
            paths.rechunked(bound, estimate.variable.chunksizes) for bound in (lower, upper)
        )
    name = values.name
    variables = {
        "time_average": (average, f"time average of {name} along one path"),
        "estimate": (estimate, f"mean over seeds of the time average of {name}"),
        "stderr": (stderr, "standard error of the estimate"),
        "ci_low": (estimate - factor * stderr, "lower end of the 95% confidence interval"),
        "ci_high": (estimate + factor * stderr, "upper end of the 95% confidence interval"),
        "lower_bound": (lower, f"published lower bound on the long-run mean of {name}"),
        "upper_bound": (upper, f"published upper bound on the long-run mean of {name}"),
        "seeds_used": (count, "number of paths that did not fail"),
    }
    start = float(ds["time"][first])
    return paths.as_result(ds, "Persistence in mean", variables, variable=name, burn_in=start)


def _running_mean(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    result = values.astype(np.float64)
    with np.errstate(invalid="ignore"):
        np.cumsum(
            (values[..., 1:] + values[..., :-1]) * np.diff(time), axis=-1, out=result[..., 1:]
        )
    result[..., 1:] /= 2 * (time[1:] - time[0])
    return result


def running_mean(ds: xr.Dataset, variable: Variable = None) -> xr.DataArray:
    """Average each path from the first saved time up to each time."""
    values = paths.series(ds, variable)
    paths.window_start(ds, 0, least=1)
    means = paths.along_time(_running_mean, values, new={"time": ds.sizes["time"]})
    variables = {
        "running_mean": (means.where(paths.finished(ds)), f"running mean of {values.name}")
    }
    result = paths.as_result(ds, "Running mean", variables, variable=values.name)
    return result["running_mean"].assign_attrs(result.attrs)

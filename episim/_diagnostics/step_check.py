"""How far diagnostics move between two runs of the same seeds."""

import xarray as xr

from episim._diagnostics import paths
from episim._diagnostics.extinction import extinction
from episim._diagnostics.paths import Variable


def _per_path(ds: xr.Dataset, variable: Variable, burn_in: float | None) -> xr.DataArray:
    ds = ds if "seed" in ds.dims else ds.expand_dims("seed")
    values, first = paths.series(ds, variable), paths.window_start(ds, burn_in)
    found = {
        "mean": paths.along_time(paths.time_average, values, first=first),
        "mean_square": paths.along_time(paths.time_average, values**2, first=first),
    }
    if "log_infected" in ds:
        ended = extinction(ds, burn_in=burn_in)
        found["growth_rate"] = ended["growth_rate"]
        found["extinction_probability"] = ended["extinction_time"].notnull().astype(float)
    return xr.Dataset(found).where(paths.finished(ds)).to_dataarray("diagnostic")


def compare_steps(
    ds: xr.Dataset, finer: xr.Dataset, variable: Variable = None, *, burn_in: float | None = None
) -> xr.Dataset:
    """Set a run beside its repeat at half the step."""
    coarse, fine = (_per_path(run, variable, burn_in) for run in (ds, finer))
    value, finer_value = paths.over_seeds(coarse)[0], paths.over_seeds(fine)[0]
    change, stderr, _ = paths.over_seeds(fine - coarse)
    # Without noise any change is many standard errors, so a negligible one does not count.
    scale = abs(value) + (value["diagnostic"] == "growth_rate") / float(ds["time"][-1])
    variables = {
        "value": (value, "the diagnostic at the step of the run"),
        "half_step_value": (finer_value, "the diagnostic at half that step"),
        "change": (change, "mean change, seed by seed"),
        "stderr": (stderr, "standard error of the change"),
        "z": (change / stderr.where(stderr > 0), "the change in standard errors"),
        "moved": (abs(change) > 3 * stderr + 1e-3 * scale, "whether the step is too coarse"),
    }
    return paths.as_result(ds, "Step check", variables)

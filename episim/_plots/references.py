"""What theory adds to a figure. Where it has nothing to say, the result is NaN."""

import contextlib

import numpy as np
import xarray as xr

from episim._diagnostics import paths
from episim._diagnostics.paths import Variable
from episim._ensemble import provenance
from episim._ensemble.skeleton import Skeleton
from episim._ensemble.sweep import Case
from episim._errors import EpisimError
from episim._theory.density import density_at
from episim._theory.invasion import exponent_if_any, make_precision
from episim._theory.results import gather


def _solve(case: Case, times: np.ndarray, dt: float) -> dict[str, np.ndarray]:
    try:
        solved = Skeleton(case).solve(case.values, times, dt)
    except EpisimError:  # regimes with no law to average over
        solved = np.full((len(case.model.states), case.size, len(times)), np.nan)
    return dict(zip(case.model.states, solved, strict=True))


def noise_free(ds: xr.Dataset) -> xr.Dataset:
    """Return each state's solution under the mean drift, at the times of `ds`."""
    if not provenance.has_sweep(ds) or "dt" not in ds.attrs:
        return xr.Dataset()
    sweep, lay_out = provenance.read_sweep(ds)
    times, dt = ds["time"].values, float(ds.attrs["dt"])
    parts = [_solve(case, times, dt) for case in sweep.cases(checked=False)]
    return lay_out(gather(sweep, "Noise-free solution", parts, {}, ["time"]))


def exponent(ds: xr.Dataset) -> xr.Dataset:
    """Return the invasion `exponent`, its `stderr` and `method`, lazily if they take simulation."""
    if not provenance.has_sweep(ds):
        return xr.Dataset({"exponent": np.nan, "stderr": np.nan})
    sweep, lay_out = provenance.read_sweep(ds)
    cases = sweep.cases(checked=False, need_initial=False)
    parts = [exponent_if_any(case, make_precision()) for case in cases]
    return lay_out(gather(sweep, "Invasion exponent", parts, {}))


def exact_density(ds: xr.Dataset, variable: Variable, x: np.ndarray) -> np.ndarray:
    """Return the stationary density at `x`, for a selection of one model and parameter set."""
    if provenance.has_sweep(ds):
        (case,) = provenance.read_sweep(ds)[0].cases(checked=False)
        if paths.summed_states(case.model, variable) == case.model.states:
            with contextlib.suppress(EpisimError):  # it is no one-state diffusion
                return density_at(case, x)[0]
    return np.full(len(x), np.nan)

"""What theory adds to a figure. Where it has nothing to say, the result is NaN."""

import contextlib

import numpy as np
import xarray as xr

from episim._diagnostics import paths
from episim._diagnostics.paths import Variable
from episim._ensemble import pieces, runs
from episim._ensemble.skeleton import Skeleton
from episim._ensemble.sweep import Sweep
from episim._errors import EpisimError
from episim._theory.density import density_at
from episim._theory.invasion import exponent_if_any, make_precision


def noise_free(ds: xr.Dataset, cells: runs.Cells | None) -> dict[str, xr.DataArray]:
    """Return each state's solution under the mean drift, at the times of `ds`."""
    times = pieces.model_times(ds)

    def solve(sweep: Sweep, step: runs.Step) -> dict[str, np.ndarray]:
        (case,) = sweep.cases(checked=False)
        try:
            solved = Skeleton(case).solve(case.values, times, step.dt)
        except EpisimError:  # regimes with no law to average over
            solved = np.full((len(case.model.states), case.size, len(times)), np.nan)
        return dict(zip(case.model.states, solved, strict=True))

    return cells.map_sweeps(solve, ["time"]) if cells else {}


def exponent(cells: runs.Cells | None) -> dict[str, xr.DataArray]:
    """Return the invasion `exponent`, its `stderr` and `method`, lazily if they take simulation."""
    if cells is None:
        return dict.fromkeys(["exponent", "stderr"], xr.DataArray(np.nan))
    return cells.map(lambda case: exponent_if_any(case, make_precision()))


def exact_density(ds: xr.Dataset, variable: Variable, x: np.ndarray) -> np.ndarray:
    """Return the stationary density at `x`, for a selection of one model and parameter set."""
    ((sweep, _, _),) = runs.Cells(ds).groups()
    (case,) = sweep.cases(checked=False)
    if paths.summed_states(case.model, variable) == case.model.states:
        with contextlib.suppress(EpisimError):  # it is no one-state diffusion
            return density_at(case, x)[0]
    return np.full(len(x), np.nan)

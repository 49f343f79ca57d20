"""How far diagnostics move when a run is repeated at half the step."""

import numpy as np
import xarray as xr

from episim._diagnostics import edits, extinction, paths
from episim._diagnostics.paths import Variable
from episim._diagnostics.verdict import _is_random
from episim._ensemble import pieces, runs
from episim._ensemble.rerun import rerun_piece
from episim._errors import EpisimError

_DIM = " diagnostic"
_REPEATED_SEEDS = 8  # that are simulated again at the same step; the kernel takes as many at once


def _per_path(ds: xr.Dataset, variable: Variable, first: int) -> dict[str, xr.DataArray]:
    values = paths.series(ds, variable)
    mean = paths.along_time(paths.time_average, values, first=first)
    found = {"mean": paths.where_whole(ds, mean, values, first)}
    square = paths.along_time(paths.time_average, values**2, first=first)
    found["mean_square"] = square.where(found["mean"].notnull())
    if "log_infected" in ds:
        growth, when = extinction.per_path(ds, None, first)
        found["growth_rate"] = growth
        found["extinction_probability"] = when.notnull().where(growth.notnull())
    return found


def _stacked(found: dict[str, xr.DataArray]) -> xr.DataArray:
    return xr.DataArray(xr.Variable.concat([array.variable for array in found.values()], _DIM))


def _if_repeated(moved: np.ndarray, differs: np.ndarray) -> np.ndarray:
    if differs.any():
        raise EpisimError(
            "These paths are not the ones that their record gives, as after arithmetic or "
            "interpolation. Check the step on ds.epi.rerun()."
        )
    return moved


def _differs_from_record(ds: xr.Dataset, variable: Variable) -> xr.DataArray:
    """Simulate a few paths again, lest an edit of the paths pass for an effect of the step."""
    few = ds.isel(seed=slice(_REPEATED_SEEDS)) if "seed" in ds.dims else ds
    both = (paths.series(run, variable) for run in (few, rerun_piece(few)))
    return paths.elementwise(edits.differs, *both, kind=bool).any(["seed", "time"])


def _compare(ds: xr.Dataset, variable: Variable, burn_in: float | None) -> xr.Dataset:
    finer, first = rerun_piece(ds, refine=2), paths.window_start(ds, burn_in)
    finer = finer if "log_infected" in ds else finer.drop_vars("log_infected", errors="ignore")
    found = _per_path(ds, variable, first)
    coarse, fine = _stacked(found), _stacked(_per_path(finer, variable, first))
    failed, failed_finer = (
        xr.DataArray(paths.counter(run, "failed").variable > 0 if "failed" in run else False)
        for run in (ds, finer)
    )
    # A path that the user masked counts at neither step.
    fine = fine.where(coarse.notnull() | failed)
    value, finer_value = paths.over_seeds(coarse)[0], paths.over_seeds(fine)[0]
    # A path that has reached zero has the rate −∞, and shows in the extinction probability.
    finite = np.isfinite(coarse) & np.isfinite(fine)
    change, stderr, count = paths.over_seeds(fine.where(finite) - coarse.where(finite))

    # Without noise any change is many standard errors, so a negligible one does not count.
    is_rate = xr.DataArray([name == "growth_rate" for name in found], dims=_DIM)
    time, labels = pieces.model_times(ds), ds["time"].values
    duration = (time[-1] - paths.start_time(ds)) * np.ptp(labels) / np.ptp(time)
    scale = abs(paths.over_seeds(coarse.where(finite))[0]) + is_rate / duration
    moved = abs(change) > 3 * stderr.fillna(0) + 1e-3 * scale
    # One random path cannot show that a step is fine, nor can paths that fail.
    is_random = runs.Cells(ds).map(lambda case: {"random": _is_random(case)})["random"]
    moved = moved | ((count == 1) & is_random)
    either = failed | failed_finer
    moved = moved | (failed != failed_finer).any("seed") | ((count == 0) & either.any("seed"))
    moved = paths.elementwise(_if_repeated, moved, _differs_from_record(ds, variable), kind=bool)
    variables = {
        "value": (value, "the diagnostic at the step of the run"),
        "half_step_value": (finer_value, "the diagnostic at half that step"),
        "change": (change, "mean change, seed by seed"),
        "stderr": (stderr, "standard error of the change"),
        "z": (change / stderr.where(stderr > 0), "the change in standard errors"),
        "moved": (moved, "whether the step is too coarse, or the paths cannot show that it is not"),
    }
    return paths.described(variables)


def step_check(
    ds: xr.Dataset, variable: Variable = None, *, burn_in: float | None = None
) -> xr.Dataset:
    """Set a run beside its repeat at half the step."""
    found = pieces.map_pieces(ds, lambda piece: _compare(piece, variable, burn_in))
    names = ["mean", "mean_square", "growth_rate", "extinction_probability"][: found.sizes[_DIM]]
    return paths.as_result(ds, "Step check", found, {"diagnostic": np.array(names, object)})

"""A simulation cut into subsets without gaps or repeats, and their results put together again.

Joining runs with different saved times or seeds leaves gaps of NaN, and joining runs with the
same seeds repeats paths. In a subset, all cells have the same times and the same distinct seeds.
"""

import itertools
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from episim._ensemble import provenance, runs
from episim._ensemble.coordinates import WITHIN, loaded
from episim._ensemble.provenance import SAVED, SEED, TIME
from episim._errors import EpisimError


def model_times(ds: xr.Dataset) -> np.ndarray:
    """Return the times of a subset as they were simulated, whatever their labels are now."""
    return np.atleast_1d(ds[TIME if TIME in ds.coords else "time"].values)


def seed_labels(ds: xr.Dataset) -> np.ndarray:
    """Return the seeds of a subset as they were simulated, whatever their labels are now."""
    if SEED not in ds.coords:
        return np.atleast_1d(ds["seed"].values)
    labels = np.atleast_1d(ds[SEED].values)
    if (labels < 0).any():  # the record could not keep them
        return np.atleast_1d(ds["seed"].values)
    return labels.astype(np.int64)


def _checked(ds: xr.Dataset) -> xr.Dataset:
    """Load the record, and refuse a result that cannot be cut into subsets."""
    provenance.format_version(ds)
    if empty := [dim for dim, size in ds.sizes.items() if not size]:
        raise EpisimError(f"The selection along {empty[0]} is empty. Select something.")
    for name in WITHIN:
        if name in ds.coords and name not in ds.dims and ds[name].ndim:
            raise EpisimError(
                f"`{name}` must be a dimension, but it lies along `{ds[name].dims[0]}`. Undo the "
                f"swap_dims or stack, as in ds.swap_dims({ds[name].dims[0]}={name!r})."
            )
    names = [name for name in (*provenance.RECORD, *runs.swept_names(ds)) if name in ds.coords]
    ds = ds.assign_coords({k: loaded(ds, k) for k in names if k not in ds.indexes})
    runs.check_ensembles(ds)
    if "time" in ds.coords and ds["time"].dtype.kind not in "iuf" and TIME not in ds.coords:
        raise EpisimError(
            "`time` holds dates or labels, and the model's own times are lost. Keep `time` as "
            "simulated, and add dates beside it with ds.assign_coords(date=('time', dates))."
        )
    return ds


def _times_and_seeds(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the simulated times and seeds of each cell, with NaN in the gaps of a join."""
    simulated = {}
    if TIME in ds.coords:
        times = ds.variables[TIME]
        if SAVED in ds.coords and "time" in ds[SAVED].dims:
            absent = ds.variables[SAVED].isnull()
            # A cell that no run fills fits any times, and needs no subset of its own.
            times = times.where(~absent | absent.all("time")) if absent.any() else times
        if "seed" in times.dims:
            # Paths that are pooled are compared at the times that all of them have.
            common = times.notnull().all("seed")
            if not common.any():
                raise EpisimError(
                    "The runs joined along `seed` have no saved time in common. Simulate them "
                    "with the same `times`."
                )
            times = times.max("seed").where(common)
        simulated["time"] = times
    if SEED in ds.coords:
        seeds = ds.variables[SEED] // 1
        seeds = seeds.max("time") if "time" in seeds.dims else seeds
        if (absent := seeds.isnull()).any():
            is_filled = ~absent.all("seed") if "seed" in seeds.dims else ~absent
            seeds = seeds.where(is_filled, seeds.max([d for d in seeds.dims if d != "seed"]))
        simulated["seed"] = seeds
    return simulated


def _find_cuts(simulated: dict[str, xr.Variable]) -> tuple[Hashable, list[int]]:
    """Find a dimension along which times or seeds change, and the positions where they do."""
    for labels in simulated.values():
        for dim in (dim for dim in labels.dims if dim not in WITHIN):
            rows = labels.fillna(np.inf).transpose(dim, ...).values.reshape(labels.sizes[dim], -1)
            if (changes := np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))).size:
                return dim, [0, *(changes + 1).tolist(), len(rows)]
    return None, []


def is_uniform(ds: xr.Dataset) -> bool:
    """Tell whether all cells have the same times and seeds."""
    return not _find_cuts(_times_and_seeds(_checked(ds)))[1]


def _drop_gaps(
    ds: xr.Dataset, simulated: dict[str, xr.Variable]
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Drop the times and seeds that were not simulated. Also return the new positions."""
    places = {}
    for dim, labels in simulated.items():
        name = TIME if dim == "time" else SEED
        labels = labels.isel({other: 0 for other in labels.dims if other != dim})
        present = labels.notnull().values
        if not present.any():  # no run fills these cells
            ds = ds.drop_vars(name)
            continue
        ds = ds.assign_coords({name: labels})
        if not present.all():
            ds = ds.isel({dim: present})
            places[dim] = np.where(present, present.cumsum() - 1, -1)
    return ds, places


def _repeated_seeds(ds: xr.Dataset) -> pd.Index | None:
    """Return the seed labels, if they are known and some of them repeat."""
    if "seed" not in ds.dims:
        return None
    if not ("seed" in ds.coords or (SEED in ds.coords and ds[SEED].min() >= 0)):
        return None
    labels = pd.Index(seed_labels(ds))
    # Asking for the order first spares pandas a hash table of labels that are sorted.
    if (labels.is_monotonic_increasing and labels.is_unique) or not labels.has_duplicates:
        return None
    if provenance.MODELS_KEY in ds.attrs and not runs.has_record(ds):
        raise EpisimError(
            "Seed labels repeat, and without the record of format 2 it is unknown whether "
            "their paths are copies. If they are, use ds.drop_duplicates('seed')."
        )
    return labels


def _with_numeric_time(ds: xr.Dataset) -> xr.Dataset:
    """Put the model's times in place of dates or labels. Dates are kept as `date`."""
    if "time" not in ds.coords or ds["time"].dtype.kind in "iuf":
        return ds
    times = ds.variables[TIME] if TIME in ds.coords else xr.Variable("time", range(ds["time"].size))
    if ds["time"].dtype.kind == "M":
        ds = ds.assign_coords(date=ds.variables["time"].to_base_variable())
    return ds.assign_coords(time=(times.dims, times.values))


def _drop_gaps_and_repeats(
    ds: xr.Dataset, simulated: dict[str, xr.Variable]
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Return the subset, and where each old position along `time` and `seed` went; −1 if gone."""
    ds, places = _drop_gaps(ds, simulated)
    if (labels := _repeated_seeds(ds)) is not None:
        ds = ds.isel(seed=~labels.duplicated())
        kept_at = pd.factorize(labels)[0]
        if "seed" in places:
            kept_at = np.where(places["seed"] < 0, -1, kept_at[places["seed"]])
        places["seed"] = kept_at
    return _with_numeric_time(ds), places


def without_gaps(ds: xr.Dataset) -> xr.Dataset:
    """Return a result that `is_uniform`, without its gaps and repeats, on a numeric `time`."""
    ds = _checked(ds)
    return _drop_gaps_and_repeats(ds, _times_and_seeds(ds))[0]


def _map(ds: xr.Dataset, function: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    simulated = _times_and_seeds(ds)
    dim, edges = _find_cuts(simulated)
    if edges:
        parts = [_map(ds.isel({dim: slice(*ends)}), function) for ends in itertools.pairwise(edges)]
        return xr.concat(
            parts, dim, data_vars="all", coords="minimal", combine_attrs="drop_conflicts"
        )
    subset, places = _drop_gaps_and_repeats(ds, simulated)
    found = function(subset)
    found = found.drop_vars(list(found.coords))
    for dim, place in places.items():  # put the gaps and repeats back
        if dim in found.dims:
            found = found.isel({dim: place.clip(0)})
            if (place < 0).any():
                along = [name for name, array in found.items() if dim in array.dims]
                present = xr.Variable(dim, place >= 0)
                found = found.assign({name: found[name].where(present) for name in along})
    return found


def map_subsets(ds: xr.Dataset, function: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Apply a function to each subset, and lay out its variables like `ds`, with no coordinates."""
    return _map(_checked(ds), function)

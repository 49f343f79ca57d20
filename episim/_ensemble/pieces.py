"""A simulation cut into pieces without gaps or repeats, and their results put together again.

Joining runs with different saved times or seeds leaves gaps of NaN, and joining runs with the
same seeds repeats paths. In a piece, all cells have the same times and the same distinct seeds.
"""

import itertools
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from episim._ensemble import provenance, runs
from episim._ensemble.provenance import SAVED, SEED, TIME
from episim._errors import EpisimError


def model_times(ds: xr.Dataset) -> np.ndarray:
    """Return the times of a piece as they were simulated, whatever their labels are now."""
    return np.atleast_1d(ds[TIME if TIME in ds.coords else "time"].values)


def seed_labels(ds: xr.Dataset) -> np.ndarray:
    """Return the seeds of a piece as they were simulated, whatever their labels are now."""
    if SEED not in ds.coords:
        return np.atleast_1d(ds["seed"].values)
    labels = np.atleast_1d(ds[SEED].values)
    if (labels < 0).any():  # the record could not keep them
        return np.atleast_1d(ds["seed"].values)
    return labels.astype(np.int64)


def _checked(ds: xr.Dataset) -> xr.Dataset:
    """Load the record, and refuse a result that cannot be cut into pieces."""
    provenance.format_version(ds)
    if empty := [dim for dim, size in ds.sizes.items() if not size]:
        raise EpisimError(f"The selection along {empty[0]} is empty. Select something.")
    for name in runs.WITHIN:
        if name in ds.coords and name not in ds.dims and ds[name].ndim:
            raise EpisimError(
                f"`{name}` must be a dimension, but it lies along `{ds[name].dims[0]}`. Undo the "
                f"swap_dims or stack, as in ds.swap_dims({ds[name].dims[0]}={name!r})."
            )
    names = [name for name in (*provenance.RECORD, *runs.swept_names(ds)) if name in ds.coords]
    ds = ds.assign_coords({k: runs.loaded(ds, k) for k in names if k not in ds.indexes})
    runs.check_ensembles(ds)
    if "time" in ds.coords and ds["time"].dtype.kind not in "iuf" and TIME not in ds.coords:
        raise EpisimError(
            "`time` holds dates or labels, and the model's own times are lost. Keep `time` as "
            "simulated, and add dates beside it with ds.assign_coords(date=('time', dates))."
        )
    return ds


def _marks(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the simulated times and seeds of each cell, with NaN in the gaps of a join."""
    marks = {}
    if TIME in ds.coords:
        times = ds.variables[TIME]
        if SAVED in ds.coords and "time" in ds[SAVED].dims:
            absent = ds.variables[SAVED].isnull()
            # A cell that no run fills fits any times, and needs no piece of its own.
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
        marks["time"] = times
    if SEED in ds.coords:
        seeds = ds.variables[SEED] // 1
        seeds = seeds.max("time") if "time" in seeds.dims else seeds
        if (absent := seeds.isnull()).any():
            is_filled = ~absent.all("seed") if "seed" in seeds.dims else ~absent
            seeds = seeds.where(is_filled, seeds.max([d for d in seeds.dims if d != "seed"]))
        marks["seed"] = seeds
    return marks


def _cuts(marks: dict[str, xr.Variable]) -> tuple[Hashable, list[int]]:
    """Find a dimension along which times or seeds change, and the positions where they do."""
    for mark in marks.values():
        for dim in (dim for dim in mark.dims if dim not in runs.WITHIN):
            rows = mark.fillna(np.inf).transpose(dim, ...).values.reshape(mark.sizes[dim], -1)
            if (changes := np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))).size:
                return dim, [0, *(changes + 1).tolist(), len(rows)]
    return None, []


def is_one_piece(ds: xr.Dataset) -> bool:
    """Tell whether all cells have the same times and seeds."""
    return not _cuts(_marks(_checked(ds)))[1]


def _piece(
    ds: xr.Dataset, marks: dict[str, xr.Variable]
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Drop gaps and repeats. Also return where each old position went, or −1 for a gap."""
    places = {}
    for dim, mark in marks.items():
        name = TIME if dim == "time" else SEED
        mark = mark.isel({other: 0 for other in mark.dims if other != dim})
        present = mark.notnull().values
        if not present.any():  # no run fills these cells
            ds = ds.drop_vars(name)
            continue
        ds = ds.assign_coords({name: mark})
        if not present.all():
            ds, places[dim] = ds.isel({dim: present}), np.where(present, present.cumsum() - 1, -1)
    if "seed" in ds.dims and ("seed" in ds.coords or (SEED in ds.coords and ds[SEED].min() >= 0)):
        labels = pd.Index(seed_labels(ds))
        if not (labels.is_monotonic_increasing and labels.is_unique) and labels.has_duplicates:
            if provenance.MODELS_KEY in ds.attrs and not runs.has_record(ds):
                raise EpisimError(
                    "Seed labels repeat, and without the record of format 2 it is unknown whether "
                    "their paths are copies. If they are, use ds.drop_duplicates('seed')."
                )
            ds = ds.isel(seed=~labels.duplicated())
            first = np.append(pd.factorize(labels)[0], -1)
            places["seed"] = first[places.get("seed", slice(-1))]
    if "time" in ds.coords and ds["time"].dtype.kind not in "iuf":
        dates = {"date": ds.variables["time"].to_base_variable()}
        times = (
            ds.variables[TIME] if TIME in ds.coords else xr.Variable("time", range(ds["time"].size))
        )
        ds = ds.assign_coords(dates if ds["time"].dtype.kind == "M" else {})
        ds = ds.assign_coords(time=(times.dims, times.values))
    return ds, places


def one_piece(ds: xr.Dataset) -> xr.Dataset:
    """Return a result that `is_one_piece` without its gaps and repeats, on a numeric `time`."""
    ds = _checked(ds)
    return _piece(ds, _marks(ds))[0]


def _map(ds: xr.Dataset, function: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    marks = _marks(ds)
    dim, edges = _cuts(marks)
    if edges:
        parts = [_map(ds.isel({dim: slice(*ends)}), function) for ends in itertools.pairwise(edges)]
        return xr.concat(
            parts, dim, data_vars="all", coords="minimal", combine_attrs="drop_conflicts"
        )
    piece, places = _piece(ds, marks)
    found = function(piece)
    found = found.drop_vars(list(found.coords))
    for dim, place in places.items():
        if dim in found.dims:
            found = found.isel({dim: place.clip(0)})
            if (place < 0).any():
                along = [name for name, array in found.items() if dim in array.dims]
                present = xr.Variable(dim, place >= 0)
                found = found.assign({name: found[name].where(present) for name in along})
    return found


def map_pieces(ds: xr.Dataset, function: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Apply a function to each piece, and lay out its variables like `ds`, with no coordinates."""
    return _map(_checked(ds), function)

"""Labelled results along (model, parameter)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.runs import absent_like
from episim._ensemble.sweep import Sweep
from episim._errors import EpisimError, warn


def as_leaves(result: xr.Dataset) -> xr.Dataset:
    """End each lazy variable in a task of its own.

    `dask.compute(dataset)` can fuse away a variable that another one is computed from
    (pydata/xarray#11329).
    """
    result = result.copy()
    for name, variable in result.variables.items():
        if variable.chunks is not None:
            variable.data = variable.data.map_blocks(_itself, str(name), meta=variable.data._meta)
    return result


def _itself(block: np.ndarray, name: str) -> np.ndarray:
    return block


def gather(
    sweep: Sweep,
    title: str,
    parts: Sequence[Mapping[str, Any]],
    meanings: Mapping[str, str],
    extra_dims: Sequence[str] = (),
) -> xr.Dataset:
    """Stack each model's arrays. What a model lacks is NaN, False or empty there."""
    variables = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        like = next(part[name] for part in parts if name in part)
        absent = absent_like(like, len(like))
        stacked = np.stack([part.get(name, absent) for part in parts])
        dims = ("model", "parameter", *extra_dims)[: stacked.ndim]
        variables[name] = dims, stacked, {"long_name": meanings.get(name, name)}
    if taken := variables.keys() & set(extra_dims):
        raise EpisimError(f"{min(taken)!r} is a dimension of this result. Rename the state.")
    coords = provenance.coordinates(sweep, [*variables, *extra_dims])
    return as_leaves(xr.Dataset(variables, coords, provenance.attributes(sweep, title)))


def single(result: xr.Dataset, name: str) -> xr.DataArray:
    """Take one variable, with the attributes that say how it was made.

    Nothing reads the record of a DataArray, and its coordinates would only keep the arrays of
    different runs from sharing a Dataset.
    """
    return provenance.without_record(result[name]).assign_attrs(result.attrs)


def report_missing(missing: np.ndarray, message: str) -> None:
    """Refuse if no parameter set has an answer, and warn if only some lack one."""
    if missing.all():
        raise EpisimError(message)
    if missing.any():
        warn(f"{missing.sum()} of {missing.size} parameter sets give NaN. {message}")

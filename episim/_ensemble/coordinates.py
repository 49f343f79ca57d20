"""The coordinates of a result, reduced to one value for each cell.

A cell is one ensemble of paths: a position along all dimensions but `seed` and `time`.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.provenance import RUN, SETUP, STEP
from episim._errors import EpisimError

WITHIN = ("seed", "time")  # the dimensions inside a cell


def loaded(result: xr.Dataset, name: Hashable) -> xr.Variable:
    """Return a coordinate, read in this process if it is still in its file."""
    variable = result.variables[name]
    return variable if variable.chunks is None else variable.compute(scheduler="synchronous")


class Factorized(NamedTuple):
    """The distinct values of a coordinate, and which of them each cell has."""

    codes: xr.Variable  # positions in `distinct`, or −1 in the gap of a join
    distinct: list[Any]
    mixed_along: str | None  # a dimension along which the values differ within a cell


def _factorize(values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Do as `pd.factorize`, quickly. Axes along which `values` is broadcast shrink to length 1."""
    once = values[(..., *(slice(None) if stride else slice(1) for stride in values.strides))]
    flat = once.ravel()
    # Text is slow to hash, and mostly equals its neighbour.
    changes = np.append(True, flat[1:] != flat[:-1])[: flat.size]
    codes, uniques = pd.factorize(flat[changes])
    distinct = uniques.tolist()
    if b"" in distinct:  # how a file stores a gap in text
        codes[codes == distinct.index(b"")] = -1
    return codes[changes.cumsum() - 1].reshape(once.shape), distinct


def factorize_over(variable: xr.Variable, dims: Sequence[str] = WITHIN) -> Factorized:
    """Number the distinct values of a coordinate, and reduce the numbers over `dims`."""
    numbers, distinct = _factorize(variable.values)
    codes, mixed_along = xr.Variable(variable.dims, numbers), None
    for dim in dims:
        if dim not in variable.dims:
            continue
        highest = xr.Variable(
            [d for d in codes.dims if d != dim],
            codes.values.max(axis=codes.get_axis_num(dim), initial=-1),
        )
        if ((codes != highest) & (codes >= 0)).any():
            mixed_along = dim
        codes = highest
    shape = [variable.sizes[dim] for dim in codes.dims]
    codes = xr.Variable(codes.dims, np.broadcast_to(codes.values, shape))
    return Factorized(codes, distinct, mixed_along)


def shared_in_cells(result: xr.Dataset, name: str) -> tuple[xr.Variable, list[Any]]:
    """Number the values of a coordinate that all paths of a cell must share."""
    codes, distinct, mixed = factorize_over(loaded(result, name))
    if mixed:
        what = "steps or schemes" if name == STEP else "models or values"
        raise EpisimError(
            f"Runs with different {what} were joined along `{mixed}`, so they are not one "
            f"ensemble. Join them along a new dimension, as in xr.concat(runs, 'run'), or select "
            f"the {mixed}s of one."
        )
    return codes, distinct


def coordinates_along(result: xr.Dataset, dims: Collection[Hashable]) -> dict[Any, xr.Variable]:
    """Return the coordinates that lie along `dims`, with the record reduced to those."""
    coords = {}
    for name in result.coords:
        variable = result.variables[name]
        others = [str(dim) for dim in variable.dims if dim not in dims]
        if not others:
            coords[name] = loaded(result, name) if name in provenance.RECORD else variable
        elif name in (RUN, SETUP, STEP):
            codes, values, mixed = factorize_over(loaded(result, name), others)
            data = np.array([*values, np.nan if name == RUN else b""])[codes.values, ...]
            if not mixed:
                encoding = {} if name == RUN else provenance.text_encoding(str(name))
                coords[name] = xr.Variable(codes.dims, data, variable.attrs, encoding)
    return coords

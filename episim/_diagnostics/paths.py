"""What the diagnostics share: the variable, the time window, and statistics over seeds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.selection import dimension_order
from episim._errors import EpisimError, unknown
from episim._model import fields
from episim._model.model import Model
from episim._theory.results import as_leaves

Variable = str | Sequence[str] | None
POPULATION = "population"


def summed_states(model: Model, variable: Variable) -> tuple[str, ...]:
    """Return the names whose sum `variable` stands for in one model."""
    if variable is None:
        return tuple(model.infected) or (model.states if len(model.states) == 1 else ())
    if variable == POPULATION and POPULATION not in model.states:
        return tuple(state for state in model.states if state not in model.auxiliary)
    return fields.texts(variable, "variable")


def series(ds: xr.Dataset, variable: Variable) -> xr.DataArray:
    """Return the paths of a variable or a sum of them, always with a `seed` dimension."""
    provenance.check_format(ds)
    available = [str(name) for name, array in ds.items() if "time" in array.coords]
    if isinstance(variable, str) and variable in available:
        values, label = ds[variable], variable
    else:
        members = [summed_states(model, variable) for model in provenance.read_models(ds)]
        names = list(dict.fromkeys(name for group in members for name in group))
        if not names:
            raise EpisimError(
                f"The model names no infected states. Give a variable: {', '.join(available)}."
            )
        for name in (name for name in names if name not in available):
            raise unknown("variable", name, [*available, POPULATION])
        parts = [ds[name] for name in names]
        if len(set(members)) > 1:
            empty = xr.DataArray([0 if group else np.nan for group in members], dims="model")
            counts = [xr.DataArray([n in group for group in members], dims="model") for n in names]
            parts = [part.where(mask, empty) for part, mask in zip(parts, counts, strict=True)]
        values = sum(parts[1:], parts[0])
        label = " + ".join(names) if len(set(members)) == 1 else variable or "infected total"  # type: ignore[assignment]
    return _with_seed(values).rename(label)


def _with_seed(values: xr.DataArray) -> xr.DataArray:
    return values if "seed" in values.dims else values.expand_dims("seed")


def finished(ds: xr.Dataset) -> xr.DataArray | bool:
    """Mask the paths that did not fail."""
    return _with_seed(ds["failed"]) == 0 if "failed" in ds else True


def window_start(ds: xr.Dataset, burn_in: float | None, least: int = 2) -> int:
    """Return the index of the first saved time from `burn_in` on."""
    if "time" not in ds.dims:
        raise EpisimError("This diagnostic needs the `time` dimension. Select a slice of times.")
    time = ds["time"].values
    if (np.diff(time) <= 0).any():
        raise EpisimError("The times are not increasing. Use ds.sortby('time').")
    start = time[-1] / 2 if burn_in is None else fields.real(burn_in, "burn_in")
    first = int(np.searchsorted(time, start * (1 - 1e-12)))
    if burn_in is None:
        first = min(first, max(len(time) - least, 0))
    if start < 0 or len(time) - first < least:
        raise EpisimError(
            f"burn_in = {start:g} must be 0 or more and leave {least} saved times; the last is "
            f"{time[-1]:g}. Change burn_in, or save more times."
        )
    return first


def rechunked(values: xr.DataArray, chunks: Mapping[Any, Any]) -> xr.DataArray:
    """Chunk the data alone. Chunked coordinates would be computed whenever they are compared."""
    return values.copy(deep=False, data=values.variable.chunk(chunks).data)


def time_like(values: xr.DataArray, column: np.ndarray | None = None) -> xr.DataArray:
    """Return the times, or a `column` along them, as one shared chunk if `values` are lazy."""
    array = xr.DataArray(values["time"].values if column is None else column, dims="time")
    return array.chunk(-1) if values.chunks else array


def _in_blocks_of(values: xr.DataArray, other: xr.DataArray) -> Any:
    """Cut `other` into ready blocks.

    Left to dask, each block would be a task. Those can be run last, and every chunk of paths
    would then wait in memory.
    """
    if not values.chunks:
        return other
    import dask.array as da

    dims = [dim for dim in values.dims if dim != "time"]
    lengths = [values.variable.chunksizes[dim] if dim in other.dims else 1 for dim in dims]
    return da.from_array(other.variable.set_dims(dims).values, tuple(lengths))


def along_time(
    function: Callable[..., np.ndarray],
    values: xr.DataArray,
    *others: xr.DataArray,
    new: Mapping[str, int] | None = None,
    **keywords: Any,
) -> xr.DataArray:
    """Call function(paths, time, *others) on each chunk. Its result has the dimensions `new`."""
    new = new or {}
    return xr.apply_ufunc(
        function,
        rechunked(values, {"time": -1}) if values.chunks else values,
        time_like(values),
        *(_in_blocks_of(values, other) for other in others),
        kwargs=keywords,
        input_core_dims=[["time"], ["time"], *[[]] * len(others)],
        output_core_dims=[list(new)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {k: n for k, n in new.items() if k != "time"}},
        keep_attrs=False,
    )


def time_average(paths: np.ndarray, time: np.ndarray, first: int = 0) -> np.ndarray:
    """Average by the trapezoid rule, from the index `first` on."""
    gaps = np.diff(time[first:]) / (2 * (time[-1] - time[first]))
    weights = np.append(gaps, 0) + np.append(0, gaps)
    with np.errstate(invalid="ignore"):
        return np.einsum("...t,t->...", paths[..., first:], weights)


def _moments(block: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    """Merge (count, mean, sum of squared deviations) along the seed axis, the last but one."""
    count, mean, squares = np.moveaxis(block, -1, 0)
    with np.errstate(all="ignore"):
        whole = count.sum(axis=-1, keepdims=True)
        mean = np.where(count > 0, mean, 0)
        centre = (count * mean).sum(axis=-1, keepdims=True) / whole
        parts = np.where(count > 0, squares + count * (mean - centre) ** 2, 0)
    merged = np.stack([whole, centre, parts.sum(axis=-1, keepdims=True)], axis=-1)
    return merged if keepdims else merged[..., 0, :]


def reduce_seeds(array: Any, merge: Callable[..., np.ndarray]) -> Any:
    """Reduce the last axis but one with `merge`, in a tree if the array is lazy."""
    if isinstance(array, np.ndarray):
        return merge(array, axis=-2, keepdims=False)
    import dask.array as da

    meta = np.empty([0] * (array.ndim - 1))
    return da.reduction(
        array, merge, merge, axis=array.ndim - 2, dtype=float, meta=meta, split_every=16
    )


def _summarise(values: Any) -> Any:
    def as_triples(block: np.ndarray) -> np.ndarray:
        return np.stack([~np.isnan(block), block, np.zeros_like(block)], axis=-1)

    if isinstance(values, np.ndarray):
        return reduce_seeds(as_triples(values), _moments)
    chunks = (*values.chunks, (3,))
    triples = values.map_blocks(as_triples, new_axis=values.ndim, chunks=chunks, dtype=float)
    return reduce_seeds(triples, _moments)


def over_seeds(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return the mean, its standard error and the number of seeds that are not NaN."""
    moments = xr.apply_ufunc(
        _summarise,
        values,
        input_core_dims=[["seed"]],
        output_core_dims=[["moment"]],
        dask="allowed",
    )
    count, mean, squares = (moments.isel(moment=k) for k in range(3))
    return mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5, count


def as_result(
    ds: xr.Dataset, title: str, variables: Mapping[str, tuple[xr.DataArray, str]], **attrs: Any
) -> xr.Dataset:
    """Label the variables of a diagnostic, and carry over the record of the simulation."""
    described = {
        name: array.drop_attrs(deep=False).assign_attrs(long_name=meaning)
        for name, (array, meaning) in variables.items()
    }
    for name in described.keys() & ds.coords.keys():
        raise EpisimError(f"The swept name {name!r} is also a result. Rename the parameter.")
    result = xr.Dataset(described, attrs=ds.attrs | {"title": title} | attrs).unify_chunks()
    if "seed" in result.dims and "seed" not in ds.dims:
        result = result.squeeze("seed")
    result = result.assign_coords({k: c for k, c in ds.coords.items() if k in result.coords})
    order = [dim for dim in dimension_order(ds) if dim in result.dims]
    return as_leaves(result.transpose(*order, ...))

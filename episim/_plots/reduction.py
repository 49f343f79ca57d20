"""Ensembles of any size, cut down chunk by chunk to what a figure can show."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from episim._diagnostics import paths

POINTS = 256  # that stand for all seeds at one time
MAX_TIMES = 1500  # on one curve


def thin_times(values: Any) -> Any:
    """Keep at most `MAX_TIMES` saved times, the first and the last among them."""
    size = values.sizes["time"]
    if size <= MAX_TIMES:
        return values
    return values.isel(time=np.linspace(0, size - 1, MAX_TIMES).round().astype(int))


# A summary is a row: the number of values, then that many of them in order, or if they are
# too many, those at evenly spaced ranks. NaN fills the rest.


def _ranks(count: np.ndarray, points: int) -> np.ndarray:
    return (np.arange(points) + 0.5) * np.maximum(count / points, 1)


def _summary(ordered: np.ndarray, count: np.ndarray, index: np.ndarray) -> np.ndarray:
    chosen = np.take_along_axis(ordered, np.minimum(index, ordered.shape[-1] - 1), axis=-1)
    chosen = np.where(np.arange(index.shape[-1]) < count, chosen, np.nan)
    return np.concatenate([count, chosen], axis=-1)[..., None, :]


def _summarise(block: np.ndarray, points: int) -> np.ndarray:
    ordered = np.sort(block, axis=-1)
    count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    return _summary(ordered, count, _ranks(count, points).astype(np.intp))


def _merge(rows: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    if rows.shape[-2] > 1:
        points, count = rows.shape[-1] - 1, rows[..., 0].sum(axis=-1, keepdims=True)
        values = rows[..., 1:].reshape(*rows.shape[:-2], -1)
        order = np.argsort(values, axis=-1)
        weights = np.take_along_axis(np.maximum(rows[..., 0] / points, 1), order // points, -1)
        reached, wanted = weights.cumsum(axis=-1), _ranks(count, points)
        index = np.empty(wanted.shape, np.intp)
        for place in np.ndindex(index.shape[:-1]):
            index[place] = np.searchsorted(reached[place], wanted[place])
        rows = _summary(np.take_along_axis(values, order, axis=-1), count, index)
    return rows if keepdims else rows[..., 0, :]


def _read(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    count, points = rows[..., :1], rows.shape[-1] - 1
    position = (levels * (count - 1) + 0.5) / np.maximum(count / points, 1) - 0.5
    position = position.clip(0, np.clip(count, 1, points) - 1)
    low, high = (
        np.take_along_axis(rows, 1 + rounded(position).astype(np.intp), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(low), low, low + position % 1 * (high - low))


def _quantiles(data: Any, levels: np.ndarray) -> Any:
    points = min(POINTS, data.shape[-1])
    if isinstance(data, np.ndarray):
        return _read(_summarise(data, points)[..., 0, :], levels)
    rows = data.map_blocks(
        functools.partial(_summarise, points=points),
        new_axis=data.ndim,
        chunks=(*data.chunks[:-1], (1,) * data.numblocks[-1], (points + 1,)),
        meta=np.empty([0] * (data.ndim + 1)),
    )
    merged = paths.reduce_seeds(rows, _merge)
    chunks = (*merged.chunks[:-1], (len(levels),))
    return merged.map_blocks(_read, levels, chunks=chunks, meta=merged._meta)


def quantiles(values: xr.DataArray, levels: Sequence[float]) -> xr.DataArray:
    """Return quantiles over the seeds that are not NaN, along `_level`.

    They are exact for up to `POINTS` seeds. Beyond that their ranks are right to about 0.5%.
    """
    return xr.apply_ufunc(
        _quantiles,
        values,
        kwargs={"levels": np.array(levels)},
        input_core_dims=[["seed"]],
        output_core_dims=[["_level"]],
        dask="allowed",
        keep_attrs=False,
    )


def first_seeds(values: xr.DataArray, count: int) -> xr.DataArray:
    """Return the first paths, along `_sample`."""
    return values.isel(seed=slice(count)).drop_vars("seed", errors="ignore").rename(seed="_sample")


def _draw(block: np.ndarray, time: np.ndarray, position: np.ndarray, draws: int) -> np.ndarray:
    # Each path is read at its own phase, so that a few draws still cover every season.
    phase = (position[..., None] * (5**0.5 - 1) / 2) % 1
    index = ((np.arange(draws) + phase) * len(time) / draws).astype(np.intp)
    return np.take_along_axis(block, np.broadcast_to(index, (*block.shape[:-1], draws)), -1)


def pool(values: xr.DataArray, most: int) -> xr.DataArray:
    """Keep at most `most` values of each ensemble, along (seed, _draw); all of them if they fit."""
    values = values.isel(seed=slice(most))
    position = xr.DataArray(np.arange(values.sizes["seed"]), dims="seed")
    if values.chunks:
        position = position.chunk(seed=values.chunksizes["seed"])
    draws = min(most // values.sizes["seed"], values.sizes["time"])
    drawn = paths.along_time(_draw, values, position, new={"_draw": draws}, draws=draws)
    return drawn.transpose(..., "seed", "_draw")

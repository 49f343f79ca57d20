"""Streaming a lazy Dataset to netCDF, so that an interrupted write can go on.

An HDF5 file does not survive a kill or a full disk. So each finished chunk first becomes a small
file of its own in a folder beside the target, and the netCDF file is put together from those.
"""

import functools
import glob
import itertools
import math
import os
import shutil
import zipfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import get_scheduler, tokenize
from dask.system import CPU_COUNT

from episim._ensemble import provenance
from episim._ensemble.progress import progress_bar
from episim._errors import EpisimError
from episim._files import check_destination, write_atomically
from episim._model import fields

_BATCH_BYTES = 2**30  # that this process holds at once
_STORED_CHUNK_BYTES = 2**21


Index = tuple[int, ...]


class _Spool:
    """A Dataset's lazy variables, cut where all of them are cut, and the files of the parts."""

    def __init__(self, ds: xr.Dataset, target: Path, compressed: bool) -> None:
        self.lazy = {name: variable for name, variable in ds.variables.items() if variable.chunks}
        self.folder = target.with_name(f"{target.name}.partial-{tokenize(ds)[:12]}")
        self.save = np.savez_compressed if compressed else np.savez
        cuts = [dict(variable.chunksizes) for variable in self.lazy.values()]
        # Cutting time would run the kernel once for each part.
        self.cuts = {
            dim: lengths
            for dim, lengths in (cuts[0] if cuts else {}).items()
            if dim != "time" and all(other.get(dim) == lengths for other in cuts)
        }
        self.edges = [[0, *itertools.accumulate(lengths)] for lengths in self.cuts.values()]
        self.indices = list(np.ndindex(*map(len, self.cuts.values()))) if cuts else []
        self.nbytes = sum(variable.nbytes for variable in self.lazy.values())

    def path(self, index: Index) -> Path:
        return self.folder / f"part{'-'.join(map(str, index))}.npz"

    def is_done(self, index: Index) -> bool:
        try:
            with zipfile.ZipFile(self.path(index)) as part:
                return part.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def compute(self, batch: list[Index]) -> None:
        """Compute some parts wherever dask runs, and write them from here."""
        parts = []
        for index in batch:
            ends = zip(self.cuts, self.edges, index, strict=True)
            region = {dim: slice(*edges[k : k + 2]) for dim, edges, k in ends}
            variables = (variable.isel(region) for variable in self.lazy.values())
            parts.append(xr.Dataset({f"v{k}": variable for k, variable in enumerate(variables)}))
        for index, part in zip(batch, dask.compute(*parts), strict=True):
            draft = self.path(index).with_suffix(f".{os.getpid()}.npz")
            arrays: dict[Any, Any] = {name: array.values for name, array in part.items()}
            self.save(
                draft, **{k: a.astype(str) if a.dtype == object else a for k, a in arrays.items()}
            )
            draft.replace(self.path(index))

    def _load(self, position: int, dims: tuple[Hashable, ...], block_id: Index) -> np.ndarray:
        with np.load(self.path(tuple(block_id[dims.index(dim)] for dim in self.cuts))) as part:
            return part[f"v{position}"]

    def read_back(self, ds: xr.Dataset) -> xr.Dataset:
        """Return the Dataset with its lazy variables reading from the parts."""
        stored = ds.copy()
        for position, (name, variable) in enumerate(self.lazy.items()):
            stored.variables[name].data = da.map_blocks(
                functools.partial(self._load, position, variable.dims),
                chunks=tuple(self.cuts.get(dim, (size,)) for dim, size in variable.sizes.items()),
                meta=np.empty([0] * variable.ndim, variable.dtype),
                name=f"{self.folder.name}-{position}",
            )
        return stored


def _thread_count() -> int:
    client = getattr(get_scheduler(), "__self__", None)
    return max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else CPU_COUNT  # type: ignore[union-attr]


def set_encodings(ds: xr.Dataset, level: int = 0) -> None:
    """Store numbers with a checksum, so that damage is noticed, and compress them to `level`.

    The encodings of a file that was read are dropped: after a join, its types may not hold the
    gaps, and xarray would cut text to its width.
    """
    for name, variable in ds.variables.items():
        if name in (provenance.SETUP, provenance.STEP):
            variable.encoding = provenance.text_encoding(str(name))
        elif variable.dtype.kind in "OUT":
            variable.encoding = {k: v for k, v in variable.encoding.items() if k != "dtype"}
        elif variable.dtype.kind in "fiub" and variable.ndim and variable.size:
            shape = [lengths[0] for lengths in variable.chunks or ()] or list(variable.shape)
            for axis in range(len(shape)):
                while shape[axis] > 1 and 8 * math.prod(shape) > _STORED_CHUNK_BYTES:
                    shape[axis] = math.ceil(shape[axis] / 2)
            variable.encoding = {
                **({"_FillValue": None} if name in ds.coords else {}),
                **({"zlib": True, "complevel": level} if level else {}),
                "fletcher32": True,
                "chunksizes": tuple(shape),
            }


def _check_space(spool: _Spool, missing: int, target: Path) -> None:
    needed = spool.nbytes * (1 + missing / max(len(spool.indices), 1))
    if needed > (free := shutil.disk_usage(target.parent).free):
        raise EpisimError(
            f"Writing {target} takes {needed / 1e9:.3g} GB, twice the data while the parts are "
            f"joined, and {free / 1e9:.3g} GB are free. Save fewer seeds or times, save "
            "diagnostics in place of paths, or make room."
        )


def to_netcdf(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    compression: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Write `ds`, going on from the parts that an earlier call with the same data left."""
    level = fields.whole(4 if compression is True else compression or 0, "compression", 0, 9)
    target = check_destination(path, overwrite)
    provenance.format_version(ds)
    spool = _Spool(ds, target, level > 0)
    missing = [index for index in spool.indices if not spool.is_done(index)]
    # Noisy paths hardly compress, but other data may, and then only trying can tell.
    if not level or spool.nbytes > 10 * shutil.disk_usage(target.parent).free:
        _check_space(spool, len(missing), target)
    part_bytes = spool.nbytes // max(len(spool.indices), 1) + 1
    count = max(min(4 * _thread_count(), _BATCH_BYTES // part_bytes), 1)

    with progress_bar(progress) as bar:
        task = bar.add_task(target.name, total=len(spool.indices) + 1)
        bar.advance(task, len(spool.indices) - len(missing))
        try:
            spool.folder.mkdir(exist_ok=True)
            for draft in spool.folder.glob(".draft-*"):
                draft.unlink()
            for first in range(0, len(missing), count):
                spool.compute(batch := missing[first : first + count])
                bar.advance(task, len(batch))
            _assemble(spool, ds, target, level, overwrite)
        except OSError as error:
            raise EpisimError(
                f"Could not write {target}: {error.strerror or error}. Finished chunks are kept "
                f"in {spool.folder.name}; mend the cause and run the same again to go on."
            ) from error
        bar.advance(task)
    for folder in target.parent.glob(f"{glob.escape(target.name)}.partial-{'[0-9a-f]' * 12}"):
        shutil.rmtree(folder, ignore_errors=True)


def _assemble(spool: _Spool, ds: xr.Dataset, target: Path, level: int, overwrite: bool) -> None:
    stored = spool.read_back(ds)
    set_encodings(stored, level)
    with (
        write_atomically(target, overwrite, folder=spool.folder) as draft,
        dask.config.set(scheduler="synchronous"),
    ):
        try:
            stored.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise OSError(f"{error} (is the disk full?)") from error

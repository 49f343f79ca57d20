"""Opening a netCDF file that may be damaged."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from episim._errors import EpisimError

_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"CDF\x01", b"CDF\x02", b"CDF\x05")  # how netCDF files start


@contextlib.contextmanager
def open_file(path: str | os.PathLike[str], wanted: str, **options: Any) -> Iterator[xr.Dataset]:
    """Open a netCDF file. If it is damaged, say so, also when that shows only in its data."""
    file = Path(path).expanduser()

    def damaged(cause: object) -> EpisimError:
        return EpisimError(
            f"{path} is damaged ({cause}). Restore it from a copy, or make it again."
        )

    try:
        with file.open("rb") as stream:
            start = stream.read(8)
    except OSError as error:
        raise EpisimError(f"Cannot read {path}: {error.strerror}. Give {wanted}.") from None
    try:
        with warnings.catch_warnings():
            # Checksums are stored by chunk, and dask's chunks need not match those.
            warnings.filterwarnings("ignore", "The specified chunks separate")
            ds = xr.open_dataset(file, engine="netcdf4", **options)
    except (OSError, ValueError, RuntimeError, AttributeError, KeyError) as error:
        if not any(start.startswith(known) or known.startswith(start) for known in _SIGNATURES):
            raise EpisimError(
                f"Cannot read {path}: it is not a netCDF file, or its start is damaged. Give "
                f"{wanted}."
            ) from None
        raise damaged(getattr(error, "strerror", None) or error) from None
    with ds:
        try:
            yield ds
        except (RuntimeError, UnicodeDecodeError) as error:
            if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
                raise
            raise damaged(error) from None

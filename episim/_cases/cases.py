"""Case tables as a Dataset along time."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from episim._cases.cells import Column, as_text, variable_name
from episim._cases.countries import find_wide_table, has_several_countries, select_country
from episim._cases.dates import DateReader
from episim._cases.files import as_cell, read_sheet
from episim._cases.frames import as_series_dataset, frame_table
from episim._cases.layout import Table, find_table
from episim._cases.numbers import NumberReader, holds_numbers
from episim._cases.times import TimeReader, find_time, join_parts, read_origin
from episim._errors import EpisimError, unknown

CaseData: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray"
)
Duplicates = Literal["error", "sum", "mean", "first", "last"]


def read_cases(
    source: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    *,
    time: str | None = None,
    country: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Iterable[str | float] = (),
    dayfirst: bool | None = None,
    date_format: str | None = None,
    earliest_year: int | None = None,
    origin: str | date | None = None,
    duplicates: Duplicates = "error",
) -> xr.Dataset:
    r"""Read a table of case data into a Dataset along time.

    The encoding, separator, header and time column are found from the file. Titles, blank rows,
    totals, notes and columns of text are passed over. Where the file can be read in two ways,
    the message names the line and the argument that settles it.

    Parameters
    ----------
    source : path, DataFrame or Series
        A CSV, TSV or xlsx file of at most 50 MB and 2,000,000 cells, or a table in memory.
    time : str, optional
        The header of the time column.
    country : str, optional
        The name or code of the country to take from a World Bank download, or from a table
        with a country column.
    sheet : str or int, optional
        The worksheet's name, or its position from 0.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark. The other sign then separates thousands.
    missing : str, number or list of them, optional
        Further marks for no value, such as ``"<5"`` or ``-999``.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April (True) or 4 March (False).
    date_format : str, optional
        A `datetime.strptime` format, for an unusual spelling of dates.
    earliest_year : int, optional
        Two-digit years fall in the hundred years that start here. By default they start in
        1950, with a warning.
    origin : str or date, optional
        The date of day zero, which turns day or week numbers into dates.
    duplicates : {"error", "sum", "mean", "first", "last"}
        What to do with rows that share a time. A sum or mean over a missing value is missing.

    Returns
    -------
    xarray.Dataset
        One float64 variable for each numeric column, named in lower case with underscores, along
        a sorted ``time``. Missing values are NaN, and times without a row stay absent.
        ``time.attrs["resolution"]`` is "day", "week" (labelled by its Monday) or "month" for
        dates, and "year" or "number" for plain numbers. A World Bank download gives one
        variable, ``value``.

    Raises
    ------
    EpisimError
        If the table is unreadable, faulty or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from episim import read_cases
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "flu.csv")
    ...     _ = path.write_text("Date;In bed\n13.01.2020;3\n14.01.2020;n/a\n16.01.2020;26")
    ...     cases = read_cases(path)
    >>> cases["in_bed"].to_series()
    time
    2020-01-13     3.0
    2020-01-14     NaN
    2020-01-16    26.0
    Name: in_bed, dtype: float64
    """
    _check_options(decimal, dayfirst, date_format, duplicates)
    wide, separator = None, None
    if isinstance(source, pd.DataFrame | pd.Series):
        table = frame_table(source, f"The {type(source).__name__}")
    elif isinstance(source, str | os.PathLike):
        saved = read_sheet(Path(source), encoding, sheet)
        wide, separator = find_wide_table(saved, country), saved.separator
        table = wide.table if wide else find_table(saved, time)
    else:
        raise EpisimError(
            f"Case data must be a path or a table with named columns, not {type(source).__name__}."
        )
    neighbours = wide.all_series if wide else table.columns
    numbers = NumberReader(neighbours, decimal, comma_separated=separator == ",")
    if country is not None and not wide:
        table = select_country(table, country)
    times = TimeReader(
        DateReader(dayfirst, date_format, earliest_year), numbers, read_origin(origin)
    )
    cases = _assemble(table, time, times, numbers, _missing_marks(missing), duplicates)
    return _with_attrs(cases, wide.attrs if wide else {})


def as_cases(data: CaseData) -> xr.Dataset:
    """Bring a path, a pandas object or an xarray object into the form that `read_cases` gives.

    Variables are renamed by `variable_name`, and an unnamed series is called "cases".
    """
    if isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == ".nc":
        try:
            data = xr.load_dataset(data, decode_times=xr.coders.CFDatetimeCoder(time_unit="s"))
        except (OSError, ValueError) as error:
            raise EpisimError(f"Cannot read {data} as netCDF: {error}") from error
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return read_cases(data)
    dataset = as_series_dataset(data)
    has_time = "time" in dataset.coords
    frame = dataset.to_dataframe()
    if frame.index.name in ("index", "dim_0"):  # xarray's names for an unnamed index
        frame = frame.rename_axis(index=None)
    unit = dataset["time"].attrs.get("units") if has_time else None
    resolution = dataset["time"].attrs.get("resolution") if has_time else None
    cases = read_cases(frame, time="time" if has_time else None)
    # What the labels were declared to be outranks what they look like.
    if cases["time"].dtype.kind == "M":
        if resolution in ("week", "month"):
            cases["time"].attrs["resolution"] = resolution
    elif resolution == "year":
        cases["time"].attrs["resolution"] = resolution
    elif resolution == "number" or unit not in (None, "year"):
        attrs = {"resolution": "number", **({"units": unit} if unit else {})}
        cases = cases.assign_coords(time=("time", cases["time"].values.astype(float), attrs))
    attrs_by_name = {variable_name(str(name)): array.attrs for name, array in dataset.items()}
    return _with_attrs(cases, attrs_by_name).assign_attrs(dataset.attrs)


def _check_options(
    decimal: object, dayfirst: object, date_format: str | None, duplicates: str
) -> None:
    if decimal not in (None, ".", ","):
        raise EpisimError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dayfirst not in (None, True, False):
        raise EpisimError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if date_format is not None and not any(year in date_format for year in ("%Y", "%y", "%G")):
        raise EpisimError(f"date_format={date_format!r} has no year. Dates need one: %Y or %y.")
    if duplicates not in get_args(Duplicates):
        raise unknown("choice", duplicates, get_args(Duplicates), "for duplicates=")


def _missing_marks(missing: str | float | Iterable[str | float]) -> set[str]:
    marks = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return {_mark(as_text(as_cell(mark))) for mark in marks}


def _mark(text: str) -> str:
    """Spell a missing mark in one way, so that -999 also matches -999.00."""
    try:
        return str(float(text))
    except ValueError:
        return text.casefold()


def _blank_out(column: Column, marks: set[str]) -> Column:
    if not marks:
        return column
    return replace(column, cells=[None if _mark(as_text(c)) in marks else c for c in column.cells])


def _assemble(
    table: Table,
    time: str | None,
    times: TimeReader,
    numbers: NumberReader,
    missing_marks: set[str],
    duplicates: Duplicates,
) -> xr.Dataset:
    time_parts = find_time(table.columns, time, table.row_labels)
    time_column = join_parts(time_parts)
    labels = times.read(time_column)
    others = [c for c in table.columns if c.name and not any(c is part for part in time_parts)]
    values = _read_values([_blank_out(column, missing_marks) for column in others], numbers)
    if not values:
        raise EpisimError(f"{time_column.source} has no column of numbers beside the time.")
    frame = pd.DataFrame(values, index=labels.values)
    if frame.index.has_duplicates:
        if duplicates == "error":
            raise _repeated_time(table, time_column, frame.index)
        frame = _merge_repeats(frame, duplicates)
    frame = frame.sort_index()
    return xr.Dataset(
        {name: ("time", frame[name].to_numpy(copy=True)) for name in values},
        coords={"time": ("time", frame.index.to_numpy(), labels.attrs)},
    )


def _read_values(columns: list[Column], numbers: NumberReader) -> dict[str, NDArray[np.float64]]:
    values = {}
    for column in filter(holds_numbers, columns):
        name = "time_column" if column.name == "time" else column.name
        if name in values:
            raise EpisimError(f"{column.source} has two columns named {name!r}. Rename one.")
        values[name] = numbers.read(column)
    return values


def _repeated_time(table: Table, column: Column, labels: pd.Index) -> EpisimError:
    later = int(labels.duplicated().argmax())
    earlier = int(np.argmax(labels == labels[later]))
    advice = "Choose one country with country=, or pass" if has_several_countries(table) else "Pass"
    return column.error(
        later,
        f"repeats the time on {column.places[earlier]}. "
        f"{advice} duplicates='sum', 'mean', 'first' or 'last'.",
    )


def _merge_repeats(frame: pd.DataFrame, how: Duplicates) -> pd.DataFrame:
    if how == "first" or how == "last":
        return frame[~frame.index.duplicated(keep=how)]
    # pandas would count a missing value as zero in a sum.
    return frame.groupby(level=0).agg(how).mask(frame.isna().groupby(level=0).any())


def _with_attrs(cases: xr.Dataset, attrs: Mapping[str, Mapping]) -> xr.Dataset:
    for name, array in cases.data_vars.items():
        array.attrs.update(attrs.get(str(name), {}))
    return cases

"""Tables from pandas and xarray objects, so that they pass the same checks as files."""

import pandas as pd
import xarray as xr

from episim._cases.cells import Cell, Column, variable_name
from episim._cases.files import as_cell
from episim._cases.layout import Table
from episim._errors import EpisimError

UNNAMED_SERIES = "cases"


def frame_table(data: pd.DataFrame | pd.Series, source: str) -> Table:
    """Turn the index and the columns of a DataFrame or Series into a table."""
    if isinstance(data, pd.Series):
        data = data.to_frame(UNNAMED_SERIES if data.name is None else data.name)
    if data.empty:
        raise EpisimError(f"{source} is empty.")
    places = [f"position {position}" for position in range(len(data))]
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    columns = [
        _column(source, label, values, places)
        for label, values in [*((level.name, level) for level in levels), *data.items()]
    ]
    # set_index(drop=False) leaves the same column twice.
    if columns[0] in columns[1:]:
        return Table(columns[1:])
    return Table(columns, row_labels=columns[0] if len(levels) == 1 else None)


def as_series_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Reduce an xarray object to variables along a single dimension."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=UNNAMED_SERIES if data.name is None else data.name)
    if len(data.sizes) > 1:
        data = data.squeeze(
            [dim for dim, size in data.sizes.items() if size == 1 and dim != "time"]
        )
    if len(data.sizes) != 1:
        raise EpisimError(
            "Case data must have one dimension, time, but these have: "
            f"{', '.join(map(str, data.sizes)) or 'none'}. Select one series with .sel or .isel."
        )
    constants = [name for name, variable in data.variables.items() if not variable.dims]
    return data.drop_vars(constants)


def _column(source: str, label: object, values: pd.Series | pd.Index, places: list[str]) -> Column:
    parts = label if isinstance(label, tuple) else [label]
    name = variable_name(" ".join(str(part) for part in parts if part is not None))
    if name.startswith("unnamed_"):  # what pandas.read_csv calls saved row labels
        name = ""
    if pd.api.types.is_timedelta64_dtype(values):
        name, values = "day" if name in ("", "time") else name, values / pd.Timedelta(days=1)
    cells = [
        None if absent else _period(value) if isinstance(value, pd.Period) else as_cell(value)
        for value, absent in zip(values.tolist(), pd.isna(values), strict=True)
    ]
    return Column(source, name, cells, places)


def _period(period: pd.Period) -> Cell:
    if period.freqstr == "W-SUN":
        return "{}-W{}".format(*period.start_time.isocalendar())
    if period.freqstr == "M" or period.freqstr.startswith("Y"):
        return str(period)
    return as_cell(period.start_time)

"""Which column of a table is its time axis, and what its labels mean."""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from episim._cases.cells import Cell, Column, as_text, is_missing, variable_name
from episim._cases.dates import DateReader, split_date
from episim._cases.numbers import NumberReader, readings
from episim._errors import EpisimError, unknown, warn

SPREADSHEET_ORIGIN = datetime(1899, 12, 30)

_TIME_WORDS = {
    word: kind
    for kind, words in {
        "date": "date dates datetime timestamp datum fecha data",
        "time": "time times t period zeit temps tiempo",
        "day": "day days jour tag día dia",
        "week": "week weeks isoweek yearweek semaine woche kw semana",
        "month": "month months yearmonth mois monat mes mês",
        "year": "year years yr année annee jahr año ano anno",
    }.items()
    for word in words.split()
}
_TIME_NAME = re.compile(
    r"(?:(?:iso|calendar|report|reporting|onset|study|year|time|time_in)_)?(?P<word>[^_]+)"
    r"(?:_(?:number|num|no|index|start|starting|end|ending|(?:since|after|of)_.+))?"
)
_UNITS = ("day", "week", "month", "year")


def time_kind(name: str) -> str | None:
    """Say what a variable name promises: "date", "time", a unit such as "week", or nothing."""
    match = _TIME_NAME.fullmatch(name)
    return _TIME_WORDS.get(match["word"]) if match else None


def is_value(cell: Cell) -> bool:
    """Tell a number or a date from a label."""
    return cell is not None and bool(readings(cell) or split_date(cell))


def find_time(columns: list[Column], time: str | None, index: Column | None) -> list[Column]:
    """Return the time column, or the year, month and day or week that make it up.

    `index` labels the rows, as a DataFrame's index does, and is the last resort.
    """
    if time is not None:
        named = [column for column in columns if column.name == variable_name(time)]
        if not named:
            names = [column.name for column in columns if column.name]
            raise unknown("time column", time, names, f"in {columns[0].source}")
        return named[:1]
    promising = [c for c in columns if time_kind(c.name) and _mostly_digits(c)]
    dated = [column for column in columns if _holds_dates(column)]
    if not dated and (parts := _calendar_parts(promising)):
        return parts
    candidates = dated or promising or ([index] if index and _could_be_time(index, columns) else [])
    if len(candidates) > 1:
        candidates = [c for c in candidates if c.name == "date"] or candidates
    if len(candidates) == 1:
        if not dated:
            _refuse_restarting_count(candidates[0], columns)
        return candidates
    names = [column.name for column in candidates or columns if column.name]
    problem = "several columns could be the time" if candidates else "no time column was found"
    raise EpisimError(
        f"{columns[0].source}: {problem}. Name it with time=, choosing from: {', '.join(names)}."
    )


def _refuse_restarting_count(count: Column, columns: list[Column]) -> None:
    """Week numbers beside an `epi_year` may not be ISO weeks, nor do they sort on their own."""
    if time_kind(count.name) not in ("week", "month"):
        return
    for column in columns:
        years = set(map(as_text, column.cells)) if "year" in column.name else set()
        if len(years) > 1 and all(re.fullmatch(r"[12]\d{3}", year) for year in years):
            raise EpisimError(
                f"{count.source}: {count.name!r} may start again with each {column.name!r}. "
                "Rename that column 'year' for calendar months or ISO weeks, add a column of "
                f"dates, or pass time={count.name!r} if the count runs on."
            )


def _holds_dates(column: Column) -> bool:
    # A count such as 20200301 is not a date unless its header says so.
    present = [cell for cell in column.cells[:100] if not is_missing(cell)]
    return 2 * sum(_is_date(cell) for cell in present) > len(present)


def _is_date(cell: Cell) -> bool:
    return not readings(cell) and split_date(cell) is not None


def _mostly_digits(column: Column) -> bool:
    """Rule out a `day` column of weekday names, though not a `month` column of month names."""
    cells = [as_text(cell) for cell in column.cells[:100] if not is_missing(cell)]
    usable = [cell for cell in cells if re.search(r"\d", cell) or split_date(f"{cell} 2000")]
    return 2 * len(usable) >= len(cells) > 0


def _could_be_time(index: Column, columns: list[Column]) -> bool:
    """Refuse bare row numbers as the time when one of the other columns may be it."""
    row_numbers = all(re.fullmatch(r"\d{1,3}", as_text(cell)) for cell in index.cells[:100])
    return bool(index.name) or len(columns) == 2 or not row_numbers


def _calendar_parts(columns: list[Column]) -> list[Column]:
    by_kind = {time_kind(column.name): column for column in columns}
    if len(by_kind) == len(columns):
        for kinds in (("year", "month", "day"), ("year", "week"), ("year", "month")):
            if by_kind.keys() >= set(kinds):
                return [by_kind[kind] for kind in kinds]
    return []


@dataclass(frozen=True)
class TimeReader:
    """Turns the time column into labels. `origin` is the date of day number zero."""

    dates: DateReader
    numbers: NumberReader
    origin: datetime | None = None

    def read(self, column: Column) -> xr.Variable:
        """Return one label for each row, with the `resolution` attribute."""
        for index, cell in enumerate(column.cells):
            if is_missing(cell):
                raise column.error(index, "leaves the row without a time. Fill it in or remove it.")
        column, kind = _without_unit_word(column)
        numeric = 2 * sum(bool(readings(cell)) for cell in column.cells) > len(column.cells)
        if self.dates.date_format or not numeric or _packed_dates(column, kind):
            return self._read_dates(column, kind)
        values = self.numbers.read(column)
        if self.origin is not None:
            if kind in ("month", "year"):
                raise EpisimError(f"origin= applies to days and weeks, not to {column.name!r}.")
            return _count_from(self.origin, values * (7 if kind == "week" else 1), column)
        if kind == "date" and values.min() >= 10_000:
            if values.max() >= 100_000:
                raise column.error(
                    int(values.argmax()),
                    "is not a date. Describe its spelling, as in date_format='%d%m%Y'.",
                )
            labels = _count_from(SPREADSHEET_ORIGIN, values, column)
            warn(
                column.describe(
                    0,
                    "was read as a spreadsheet's serial number for "
                    f"{labels.values[0].astype('datetime64[D]')}. Confirm that with "
                    f"origin='{SPREADSHEET_ORIGIN.date()}', or give the date of day zero.",
                )
            )
            return labels
        if _are_years(values, kind):
            return xr.Variable("time", values.astype(np.int64), {"resolution": "year"})
        units = {"units": kind} if kind in _UNITS else {}
        return xr.Variable("time", values, {"resolution": "number", **units})

    def _read_dates(self, column: Column, kind: str | None) -> xr.Variable:
        if all(_spans_two_years(cell) for cell in column.cells) and (
            kind == "year" or len(set(column.cells)) > 1
        ):
            raise column.error(0, "seems to be a season of two years. Label it with one year.")
        dates, resolution = self.dates.read(column, "week" if kind == "week" else "month")
        # Spreadsheets turn 2020-03 into 1 March, and weeks are often given by their Mondays.
        if kind == "month" and all(date.day == 1 for date in dates) and resolution == "day":
            resolution = "month"
        elif kind == "week" and all(date.weekday() == 0 for date in dates) and resolution == "day":
            resolution = "week"
        return _date_labels(dates, resolution)


def join_parts(parts: list[Column]) -> Column:
    """Join separate year, month and day or week columns into one column of dates."""
    if len(parts) == 1:
        return parts[0]
    weekly = time_kind(parts[1].name) == "week"
    cells: list[Cell] = []
    for year, *rest in zip(*(map(as_text, part.cells) for part in parts), strict=True):
        rest = [field.removesuffix(".0") for field in rest]
        if weekly:
            rest = ["W" + rest[0].upper().removeprefix("W")]
        cells.append("-".join([year.removesuffix(".0"), *rest]))
    return replace(parts[0], name="-".join(part.name for part in parts), cells=cells)


def read_origin(origin: str | date | None) -> datetime | None:
    """Check the `origin` argument."""
    try:
        return None if origin is None else datetime.fromisoformat(str(origin))
    except ValueError:
        raise EpisimError(f"origin must be a date such as '2020-03-01', not {origin!r}.") from None


def _without_unit_word(column: Column) -> tuple[Column, str | None]:
    """Reduce labels such as "Week 3" to their numbers, and say what kind of time they are."""
    for unit in _UNITS:
        label = re.compile(rf"{unit} ?\d+", re.IGNORECASE)
        if all(label.fullmatch(as_text(cell)) for cell in column.cells):
            return replace(
                column, cells=[as_text(c)[len(unit) :].strip() for c in column.cells]
            ), unit
    return column, time_kind(column.name)


def _packed_dates(column: Column, kind: str | None) -> bool:
    """Recognise 20200301, and 202003 or 2020.03 under a header that says week or month."""
    digits = r"[12]\d{3}(\.?\d\d|\d{4})" if kind in ("week", "month") else r"[12]\d{3}[01]\d[0-3]\d"
    return all(re.fullmatch(digits, as_text(cell)) for cell in column.cells)


def _spans_two_years(cell: Cell) -> bool:
    match = re.fullmatch(r"(\d{4})[-/](\d\d|\d{4})", as_text(cell))
    return match is not None and (int(match[2]) - int(match[1])) % 100 == 1


def _are_years(values: NDArray[np.float64], kind: str | None) -> bool:
    if kind in ("day", "week", "month") or np.any(values % 1):
        return False
    earliest, latest = (1000, 2999) if kind == "year" else (1800, 2100)
    return bool(earliest <= values.min() and values.max() <= latest)


def _count_from(origin: datetime, days: NDArray[np.float64], column: Column) -> xr.Variable:
    dates = []
    for index, count in enumerate(days):
        try:
            dates.append(origin + timedelta(seconds=round(count * 86_400)))
        except OverflowError:
            raise column.error(index, f"is too many days from {origin.date()}.") from None
    return _date_labels(dates, "day")


def _date_labels(dates: list[datetime], resolution: str) -> xr.Variable:
    # A time of day that every row shares is only the hour of reporting.
    one_clock_time = len({date.time() for date in dates}) == 1
    labels = np.array(dates, dtype="datetime64[D]" if one_clock_time else "datetime64[s]")
    # Seconds, unlike nanoseconds, reach back before 1678.
    return xr.Variable("time", labels.astype("datetime64[s]"), {"resolution": resolution})

"""Dates, weeks and months as people write them.

pandas and dateutil are too forgiving for this: they swap day and month when that helps, and
fill in a missing year. Here each cell is split into fields, and the column settles their order.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import pandas as pd

from episim._cases.cells import Cell, Column, as_text, is_missing
from episim._cases.numbers import readings
from episim._cases.weeks import first_day, no_such_week
from episim._errors import EpisimError, warn

DEFAULT_EARLIEST_YEAR = 1950

# English, French, German, Spanish, Portuguese and Italian.
_MONTH_NAMES = (
    "january janvier januar enero janeiro gennaio",
    "february février fevrier februar febrero fevereiro febbraio",
    "march mars märz mrz marzo março",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august août aout agosto",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december décembre decembre dezember diciembre dezembro dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}

_COMMON_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y"),
    *("%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S"),
)
# These also pass for codes, seasons or half-years, so only a whole time column is read by them.
UNDERSCORED_PERIOD = re.compile(r"([12]\d{3})_(\d\d?)")
FRENCH_WEEK = re.compile(r"([12]\d{3})[-/_ ]?SE?[-_ ]?(\d\d?)", re.IGNORECASE)
QUARTER = re.compile(r"([12]\d{3})[-/_ ]?Q([1-4])", re.IGNORECASE)

_DIGITS_AS_ONES = str.maketrans("0123456789", "1111111111")
_YEAR_AND_PERIOD = re.compile(r"(1[89]|20)\d\d([0-4]\d|5[0-3])")
_QUARTER_FIRST = re.compile(r"^(Q[1-4])[-/_ ]?(\d{4})$", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_WEEK_DIRECTIVE = re.compile("%[UWV]")
_DAY_DIRECTIVE = re.compile("%[djuwaAxc]")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])m)?(?: ?(?:z|utc|gmt))?(?: ?[+-]\d\d(?::?\d\d)?)?$"
)
_GAP = r"(?: de |[-/., ]{0,2})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<name>[^\W\d_]{3,})"
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEK = r"(?:w|wk|week|kw|ew)[-_ ]?(?P<week>\d\d?)"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/. 年] ?(?P<month>\d\d?)[-/. 月] ?(?P<day>\d\d?)[.日]?",
        r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"(?P<first>\d\d?)[-/. ] ?(?P<second>\d\d?)[-/. ] ?{_ANY_YEAR}\.?",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}[-/_ ]?{_WEEK}(?:-?(?P<weekday>[1-7]))?",
        rf"{_WEEK}[-/, ]+{_YEAR}",
        rf"{_YEAR}[-/.m](?P<period>\d\d?)",
        r"(?P<year>[12]\d{3})(?P<period>\d\d)",
        rf"(?P<period>\d\d?)[-/]{_YEAR}",
    )
]


class Spelling(NamedTuple):
    """The fields of one date.

    Two kinds wait for the column to settle them: `first` and `second` are the day and month in
    some order, and `period` is a week or a month.
    """

    fields: dict[str, int]
    clock: time = time()
    short_year: bool = False

    def settle(self, dayfirst: bool, period: str) -> "Spelling":
        """Give the fields that waited their meaning."""
        if "first" not in self.fields and "period" not in self.fields:
            return self
        first, second = ("day", "month") if dayfirst else ("month", "day")
        meanings = {"first": first, "second": second, "period": period}
        return self._replace(fields={meanings.get(k, k): v for k, v in self.fields.items()})

    @property
    def resolution(self) -> str:
        """What the settled fields label: a day, a week or a month."""
        if "day" in self.fields or "weekday" in self.fields:
            return "day"
        return "week" if "week" in self.fields else "month"


def split_date(cell: Cell) -> Spelling | None:
    """Split a cell into the fields of a date, or return None if it is not spelled as one."""
    if isinstance(cell, datetime):
        return Spelling({"year": cell.year, "month": cell.month, "day": cell.day}, cell.time())
    text = as_text(cell)
    if not _DIGIT.search(text):
        return None
    text, clock = _WEEKDAY.sub("", text.lower()), time()
    if match := _CLOCK.search(text):
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        try:
            clock = time(hour, int(match["minute"]), int(match["second"] or 0))
        except ValueError:
            return None
        text = text[: match.start()]
    for pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            found = {key: value for key, value in match.groupdict().items() if value}
            if name := found.pop("name", None):
                if name not in _MONTHS:
                    return None
                found["month"] = str(_MONTHS[name])
            fields = {key: int(value) for key, value in found.items()}
            return Spelling(fields, clock, short_year=len(found["year"]) == 2)
    return None


def is_value(cell: Cell) -> bool:
    """Tell a number or a date from a label."""
    if isinstance(cell, str):
        return _is_shape_of_value(cell.translate(_DIGITS_AS_ONES))
    return cell is not None


@lru_cache(maxsize=4096)
def _is_shape_of_value(text: str) -> bool:
    """With every digit made 1, a long column has only a few different cells to judge."""
    return bool(readings(text) or split_date(text)) or is_lettered_period(text)


def is_lettered_period(cell: Cell) -> bool:
    """Spot a period such as 2020-S52 or 2019 Q1, which `split_date` does not take for a date."""
    text = year_first(cell)
    return bool(FRENCH_WEEK.fullmatch(text) or QUARTER.fullmatch(text))


def year_first(cell: Cell) -> str:
    """Write Q1 2019 as 2019-Q1, and other labels as they are."""
    return _QUARTER_FIRST.sub(r"\2-\1", as_text(cell))


def is_date(cell: Cell) -> bool:
    """Tell whether a cell can only be a date. A count such as 20200301 could be either."""
    return not readings(cell) and split_date(cell) is not None


def holds_dates(cells: list[Cell]) -> bool:
    """Tell whether most of the first cells that have a value are dates."""
    present = list(islice((cell for cell in cells if not is_missing(cell)), 100))
    return 2 * sum(map(is_date, present)) > len(present)


def holds_packed_periods(cells: list[Cell]) -> bool:
    """Tell whether every cell could be a year with its week or month, as 202052 could."""
    if not all(_YEAR_AND_PERIOD.fullmatch(as_text(cell)) for cell in cells):
        return False
    return not all(as_text(cell).endswith("00") for cell in cells)


@dataclass(frozen=True)
class DateReader:
    """Reads a column of dates. The fields are the arguments of `read_cases`."""

    dayfirst: bool | None = None
    date_format: str | None = None
    earliest_year: int | None = None
    weeks: str | None = None

    def read(self, column: Column, period: str = "month") -> tuple[list[datetime], str]:
        """Return the dates and their resolution. `period` is what the 05 of 2020-05 counts."""
        if self.date_format is None and (dates := _read_at_once(column.cells, self.dayfirst)):
            return dates, "day"
        spellings = [self._split(column, index) for index in range(len(column.cells))]
        dayfirst = _infer_dayfirst(column, spellings) if self.dayfirst is None else self.dayfirst
        settled = [spelling.settle(dayfirst, period) for spelling in spellings]
        resolution, dates = settled[0].resolution, []
        for index, spelling in enumerate(settled):
            if spelling.resolution != resolution:
                raise column.error(
                    index,
                    f"is a {spelling.resolution}, but {column.quote(0)} on {column.places[0]} "
                    f"is a {resolution}. Label every row in the same way.",
                )
            try:
                dates.append(self._assemble(spelling))
            except ValueError:
                raise self._not_in_calendar(column, index, spellings[index], spelling) from None
        _refuse_half_converted(column, spellings, dates)
        self._warn_of_assumed_century(column, spellings, dates)
        return dates, resolution

    @property
    def has_week_format(self) -> bool:
        """Whether `date_format` spells a week, and no day of it."""
        spelling = self.date_format or ""
        return bool(_WEEK_DIRECTIVE.search(spelling)) and not _DAY_DIRECTIVE.search(spelling)

    @property
    def counts_weeks_as_strptime(self) -> bool:
        """Whether weeks run from the year's first Sunday (%U) or Monday (%W), in no calendar."""
        return self.has_week_format and self.weeks is None and "%V" not in str(self.date_format)

    def _split(self, column: Column, index: int) -> Spelling:
        cell = column.cells[index]
        if self.date_format is None or isinstance(cell, datetime):
            if spelling := split_date(cell):
                return spelling
            raise column.error(
                index,
                "is not a date with a year, a week or a month. Correct it, or describe its "
                "spelling, as in date_format='%b-%y', or name another column with time=.",
            )
        try:
            return self._split_by_format(as_text(cell), self.date_format)
        except (ValueError, re.error):
            raise column.error(index, f"does not match date_format={self.date_format!r}.") from None

    def _split_by_format(self, text: str, date_format: str) -> Spelling:
        short_year = "%y" in date_format
        if self.counts_weeks_as_strptime:
            # strptime ignores a week unless it is also given a day of that week.
            weekday = 0 if "%U" in date_format else 1
            date = datetime.strptime(f"{text} {weekday}", f"{date_format} %w")
            fields = {"year": date.year, "month": date.month, "day": date.day}
        elif self.has_week_format:
            # Read as a day of the year, the week's number comes back unchanged.
            date = datetime.strptime(
                text, _WEEK_DIRECTIVE.sub("%j", date_format).replace("%G", "%Y")
            )
            fields = {"year": date.year, "week": date.timetuple().tm_yday}
        else:
            date = datetime.strptime(text, date_format)
            fields = {"year": date.year, "month": date.month}
            if _DAY_DIRECTIVE.search(date_format):
                fields["day"] = date.day
        return Spelling(fields, date.time(), short_year)

    def _full_year(self, spelling: Spelling) -> int:
        if not spelling.short_year:
            return spelling.fields["year"]
        earliest = self.earliest_year or DEFAULT_EARLIEST_YEAR
        return earliest + (spelling.fields["year"] - earliest) % 100

    def _assemble(self, spelling: Spelling) -> datetime:
        fields, year = spelling.fields, self._full_year(spelling)
        if "weekday" in fields:  # 2020-W14-3 is a spelling of the ISO standard
            return datetime.fromisocalendar(year, fields["week"], fields["weekday"])
        if "week" in fields:
            return first_day(year, fields["week"], self.weeks or "iso")
        day = datetime(year, fields["month"], fields.get("day", 1))
        return datetime.combine(day, spelling.clock)

    def _not_in_calendar(
        self, column: Column, index: int, written: Spelling, settled: Spelling
    ) -> EpisimError:
        if settled.resolution == "week":
            year, week = self._full_year(settled), settled.fields["week"]
            return no_such_week(column, index, year, week, self.weeks or "iso")
        if 1 <= written.fields.get("period", 0) <= 53:
            return column.error(
                index, "is not a month. If these are weeks, pass weeks='iso' or weeks='mmwr'."
            )
        if "first" in written.fields:
            first = "day" if settled.fields["day"] == written.fields["first"] else "month"
            return column.error(index, f"is not a date in the calendar, with the {first} first.")
        return column.error(index, "is not a date in the calendar.")

    def _warn_of_assumed_century(
        self, column: Column, spellings: list[Spelling], dates: list[datetime]
    ) -> None:
        index = next((i for i, spelling in enumerate(spellings) if spelling.short_year), None)
        if index is not None and self.earliest_year is None:
            warn(
                column.describe(
                    index,
                    f"has a two-digit year and was read as {dates[index].date()}. Confirm or "
                    f"change the century, as in earliest_year={min(dates).year}. If the year "
                    "comes first, pass date_format= too.",
                )
            )


def _read_at_once(cells: list[Cell], dayfirst: bool | None) -> list[datetime] | None:
    """Read a column quickly, if exactly one common format fits every cell."""
    if dates := [cell for cell in cells if isinstance(cell, datetime)]:
        return dates if len(dates) == len(cells) else None
    # pandas would read "today" in any format.
    if not all(isinstance(cell, str) and cell[-1].isdigit() for cell in cells):
        return None
    orders = {True: ["%d/%m/%Y"], False: ["%m/%d/%Y"], None: ["%d/%m/%Y", "%m/%d/%Y"]}[dayfirst]
    formats = [*_COMMON_FORMATS, *(order.replace("/", mark) for order in orders for mark in "/.-")]
    fitting = []
    for date_format in formats:
        with suppress(ValueError):
            datetime.strptime(str(cells[0]), date_format)  # rules out most formats at little cost
            fitting.append(pd.to_datetime(cells, format=date_format, cache=False))
    return list(fitting[0].to_pydatetime()) if len(fitting) == 1 else None


def _infer_dayfirst(column: Column, spellings: list[Spelling]) -> bool:
    pairs = {
        index: (spelling.fields["first"], spelling.fields["second"])
        for index, spelling in enumerate(spellings)
        if "first" in spelling.fields
    }
    day_first = next((i for i, (first, second) in pairs.items() if first > 12 >= second), None)
    month_first = next((i for i, (first, second) in pairs.items() if second > 12 >= first), None)
    if day_first is not None and month_first is not None:
        raise column.error(
            month_first,
            f"has the month first, but {column.quote(day_first)} on {column.places[day_first]} "
            "has the day first. Write the whole column in one order.",
        )
    if day_first is None and month_first is None:
        # Even spacing proves nothing: 01/01 to 01/12 is twelve days or twelve months.
        for index, (first, second) in pairs.items():
            if first != second and max(first, second) <= 12:
                raise column.error(
                    index,
                    "could have the day or the month first, and no other row settles it. "
                    "Pass dayfirst=True or dayfirst=False.",
                )
    return month_first is None


def _refuse_half_converted(
    column: Column, spellings: list[Spelling], dates: list[datetime]
) -> None:
    """Catch a spreadsheet that took 12/01 for December and left 13/01 as text."""
    converted = {i: cell for i, cell in enumerate(column.cells) if isinstance(cell, datetime)}
    if not converted or max(date.day for date in converted.values()) > 12:
        return
    if not any("first" in spelling.fields for spelling in spellings):
        return
    swapped = [
        date.replace(month=date.day, day=date.month) if index in converted else date
        for index, date in enumerate(dates)
    ]
    if max(swapped) - min(swapped) < max(dates) - min(dates):
        raise column.error(
            next(index for index in converted if swapped[index] != dates[index]),
            "seems to have its day and month swapped: the spreadsheet converted some dates and "
            "left the others as text. Import the dates again, as text.",
        )

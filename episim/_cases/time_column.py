"""Which column of a table is its time axis, or which columns make it up."""

import re
from dataclasses import replace
from itertools import pairwise

from episim._cases.cells import Cell, Column, as_text, is_missing, variable_name
from episim._cases.dates import (
    holds_dates,
    holds_packed_periods,
    is_lettered_period,
    is_value,
    split_date,
)
from episim._cases.headers import (
    WEEK_WORDS,
    is_birth_date,
    is_group,
    is_identifier,
    is_publication_date,
    is_quarter,
    is_record_number,
    may_be_epi_week,
    time_kind,
    week_calendar,
)
from episim._cases.numbers import readings
from episim._errors import EpisimError, unknown

_CALENDAR_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"))


def find_time(
    columns: list[Column], time: str | None, index: Column | None, weeks: str | None
) -> list[Column]:
    """Return the time column, or the year, month and day or week that make it up.

    `index` labels the rows, as a DataFrame's index does, and is the last resort.
    """
    by_header = [c for c in columns if _has_time_header(c)]
    if time is not None:
        return _named_time(columns, time, by_header, weeks)
    dated = [column for column in columns if holds_dates(column.cells)]
    by_header = [c for c in by_header if not _is_among(c, dated)]
    dated = _without_stamps(dated, by_header, columns)
    main_dates = [column for column in dated if not _is_side_date(column)]
    if not main_dates and (periods := _finer_periods(columns, by_header)):
        return [_only(periods, columns)]
    if main_dates:
        dated = main_dates
    elif by_header:
        dated = [column for column in dated if _outranks(column, by_header)]
    if dated:
        chosen = _only([c for c in dated if c.name == "date"] or dated, columns)
        _refuse_stamp(chosen, columns)
        return [chosen]
    if weeks is not None and any(week_calendar(c.name) == weeks for c in by_header):
        by_header = [c for c in by_header if week_calendar(c.name) in (None, weeks)]
    if parts := _calendar_parts(by_header):
        return parts
    if parts := _year_and_quarter(by_header, columns):
        return parts
    if not by_header and index is not None and _could_be_time(index, columns):
        return [index]
    preferred = [c for c in by_header if c.name == "date"] or list(filter(_rises, by_header))
    count = _only(preferred if len(preferred) == 1 else by_header, columns)
    _refuse_restarting_count(count, columns)
    return [count]


def join_parts(parts: list[Column]) -> Column:
    """Join separate year, month and day or week columns into one column of dates."""
    if len(parts) == 1:
        return parts[0]
    weekly = _kind(parts[1]) == "week"

    def join(fields: tuple[Cell, ...]) -> str:
        year, *rest = (_whole_number(field) for field in fields)
        if weekly:
            rest = ["W" + re.sub(rf"(?i)^({WEEK_WORDS}|s) ?(?=\d)", "", rest[0])]
        elif is_quarter(parts[1].name):
            rest = ["Q" + rest[0].lstrip("QqTt")]
        return "-".join([year, *rest])

    rows = list(zip(*(part.cells for part in parts), strict=True))
    joined = {fields: join(fields) for fields in set(rows)}
    name = "-".join(part.name for part in parts)
    return replace(parts[0], name=name, cells=[joined[fields] for fields in rows])


def holds_seasons(column: Column) -> bool:
    """Tell whether every label is a pair of years, such as 2022-23."""
    return all(map(_spans_two_years, column.cells))


def _has_time_header(column: Column) -> bool:
    if may_be_epi_week(column.name):
        return holds_packed_periods(column.cells)
    return time_kind(column.name) is not None and _mostly_digits(column)


def _kind(column: Column) -> str | None:
    """Say which time a column holds, once it is known to hold one."""
    return "week" if may_be_epi_week(column.name) else time_kind(column.name)


def _whole_number(cell: Cell) -> str:
    """Write 51.00 as 51, and leave text such as "Dec" as it is."""
    whole = [value for value in readings(cell).values() if value.is_integer()]
    return f"{whole[0]:.0f}" if whole else as_text(cell)


def _spans_two_years(cell: Cell) -> bool:
    match = re.fullmatch(r"(\d{4})[-/_](\d\d|\d{4})", as_text(cell))
    return match is not None and (int(match[2]) - int(match[1])) % 100 == 1


def _is_side_date(column: Column) -> bool:
    """Spot the dates that often stand beside the time: seasons, births and dates of release."""
    return holds_seasons(column) or is_birth_date(column.name) or is_publication_date(column.name)


def _finer_periods(columns: list[Column], by_header: list[Column]) -> list[Column]:
    """Find labels such as 2020-S52 that tell more rows apart than the other times do."""
    periods = [column for column in columns if all(map(is_lettered_period, column.cells))]
    others = [column.cells for column in by_header if not _is_among(column, periods)]
    return [c for c in periods if len(set(c.cells)) > len(set(zip(*others, strict=True)))]


def _varies(column: Column) -> bool:
    return sum(not is_missing(cell) for cell in set(column.cells)) > 1


def _without_stamps(
    dated: list[Column], by_header: list[Column], columns: list[Column]
) -> list[Column]:
    """Pass over a date that every row shares, such as a release's, if another time moves on."""
    rivals = [column for column in dated if not _is_side_date(column)]
    rivals += _finer_periods(columns, by_header)
    # "Days" is more often a duration, and a time of day is no rival to its date.
    rivals += [c for c in by_header if not c.name.endswith("s") and ":" not in as_text(c.cells[0])]
    if all(map(_varies, dated)) or not any(map(_varies, rivals)):
        return dated
    snapshot = _has_one_row_per_place(columns)
    return [column for column in dated if _varies(column) or (snapshot and time_kind(column.name))]


def _labels(columns: list[Column]) -> list[Column]:
    """Find the columns that say which place or group a row is about."""
    return [
        column
        for column in columns
        if is_group(column.name)
        or (is_identifier(column.name) and not is_record_number(column.name))
        or not any(map(is_value, column.cells[:100]))
    ]


def _has_one_row_per_place(columns: list[Column]) -> bool:
    labels = set(zip(*(column.cells for column in _labels(columns)), strict=True))
    return len(labels) == len(columns[0].cells)


def _refuse_stamp(date: Column, columns: list[Column]) -> None:
    """Refuse a date that every row shares, where the real time may be under an unknown header."""
    if _varies(date) or _has_one_row_per_place(columns):
        return
    labels = _labels(columns)
    others = [c for c in columns if c.name and _varies(c) and not _is_among(c, labels)]
    likely = [c for c in others if holds_packed_periods(c.cells) or _holds_years(c)]
    if not likely and (time_kind(date.name) or any(map(_varies, labels))):
        return
    if choices := likely or others:
        raise date.error(
            0,
            "is the date of every row, so it may only say when the table was made. Name the "
            f"time column, as in time={choices[0].name!r}, choosing from: "
            f"{', '.join(column.name for column in others)}. If the rows are all of that date, "
            f"pass time={date.name!r}.",
        )


def _holds_years(column: Column) -> bool:
    return all(re.fullmatch(r"(1[89]|20)\d\d", as_text(cell)) for cell in column.cells)


def _outranks(side_date: Column, by_header: list[Column]) -> bool:
    """Let a date of release be the time where the other columns date the rows less well."""
    if not is_publication_date(side_date.name):
        return False
    if _calendar_parts(by_header) or any(split_date(column.cells[0]) for column in by_header):
        return False
    others = set(zip(*(column.cells for column in by_header), strict=True))
    return len(set(side_date.cells)) >= len(others)


def _is_among(column: Column, columns: list[Column]) -> bool:
    return any(column is other for other in columns)


def _only(candidates: list[Column], columns: list[Column]) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    names = [column.name for column in candidates or columns if column.name]
    problem = "several columns could be the time" if candidates else "no time column was found"
    raise EpisimError(
        f"{columns[0].source}: {problem}. Name it with time=, choosing from: {', '.join(names)}."
    )


def _named_time(
    columns: list[Column], time: str, by_header: list[Column], weeks: str | None
) -> list[Column]:
    """Find the column that the user named, with its year if it needs one."""
    named = next((column for column in columns if column.name == variable_name(time)), None)
    if named is None:
        names = [column.name for column in columns if column.name]
        raise unknown("time column", time, names, f"in {columns[0].source}")
    years = [column for column in by_header if _kind(column) == "year"]
    if parts := _year_and_quarter(years, [named]):
        return parts
    kind, calendar = _kind(named), week_calendar(named.name)
    coarser = {"day": ("year", "month"), "week": ("year",), "month": ("year",)}.get(kind or "", ())
    partners = [c for c in by_header if time_kind(c.name) in coarser]
    partners = [c for c in partners if week_calendar(c.name) == calendar] or partners
    parts = _calendar_parts([*partners, named])
    if not _is_among(named, parts) or holds_dates(named.cells):
        return [named]
    in_a_calendar = kind == "week" and (calendar or weeks)
    return parts if in_a_calendar or _restarts(parts) else [named]


def _restarts(parts: list[Column]) -> bool:
    """Tell whether the last part, such as the week, starts again with the others."""
    rows = set(zip(*(part.cells for part in parts), strict=True))
    numbers = [[readings(cell).get(".") for cell in row] for row in rows]
    in_order = sorted(row for row in numbers if None not in row)
    return len(in_order) < len(rows) or not _is_rising([row[-1] for row in in_order])


def _rises(column: Column) -> bool:
    """Tell whether each row has a higher number than the last, as a running count of days does."""
    return _is_rising([readings(cell).get(".") for cell in column.cells])


def _is_rising(numbers: list[float | None]) -> bool:
    return all(a is not None and b is not None and a < b for a, b in pairwise(numbers))


def _calendar_parts(columns: list[Column]) -> list[Column]:
    by_kind = {_kind(column): column for column in columns}
    if len(by_kind) < len(columns):
        return []
    for kinds in _CALENDAR_PARTS:
        if by_kind.keys() >= set(kinds):
            last = by_kind[kinds[-1]]
            has_its_year = re.match(r"\d{4}", as_text(last.cells[0]))  # as week 202014 has
            return [last] if has_its_year else [by_kind[kind] for kind in kinds]
    return []


def _year_and_quarter(by_header: list[Column], columns: list[Column]) -> list[Column]:
    """Join a column of quarters to the year, if that is the only other time."""
    if list(map(_kind, by_header)) != ["year"]:
        return []
    for column in columns:
        if is_quarter(column.name) and _varies(column):
            labels = [_whole_number(cell) for cell in set(column.cells) if not is_missing(cell)]
            if any(re.fullmatch(r"[QqTt]?[1-4]", label) for label in labels):
                return [*by_header, column]
    return []


def _refuse_restarting_count(count: Column, columns: list[Column]) -> None:
    """Weeks beside a `fiscal_year` may not be calendar weeks, nor do they sort on their own."""
    if time_kind(count.name) not in ("week", "month") or _rises(count):
        return
    for column in columns:
        if "year" not in column.name:
            continue
        years = set(map(as_text, column.cells))
        if len(years) > 1 and all(re.fullmatch(r"[12]\d{3}", year) for year in years):
            raise EpisimError(
                f"{count.source}: {count.name!r} may start again with each {column.name!r}. "
                "Rename that column 'year' if it is the calendar year, add a column of dates, "
                f"or pass time={count.name!r} if the count runs on."
            )


def _mostly_digits(column: Column) -> bool:
    """Rule out a `day` column of weekday names, though not a `month` column of month names."""
    cells = [as_text(cell) for cell in column.cells[:100] if not is_missing(cell)]
    usable = [cell for cell in cells if re.search(r"\d", cell) or split_date(f"{cell} 2000")]
    return 2 * len(usable) >= len(cells) > 0


def _could_be_time(index: Column, columns: list[Column]) -> bool:
    """Refuse bare row numbers as the time when one of the other columns may be it."""
    row_numbers = all(re.fullmatch(r"\d{1,3}", as_text(cell)) for cell in index.cells[:100])
    return bool(index.name) or len(columns) == 2 or not row_numbers

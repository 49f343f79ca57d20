"""The table within a sheet: its header, and its records apart from titles, totals and notes."""

import re
from typing import NamedTuple

from episim._cases.cells import Cell, Column, Row, as_text, is_missing, variable_name
from episim._cases.files import Sheet
from episim._cases.numbers import readings
from episim._cases.times import is_value, time_kind
from episim._errors import EpisimError

HEADER_SEARCH_ROWS = 200

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|mean|average)\b",
    re.IGNORECASE,
)
_NOTE = re.compile(r"#(?!#*$)|\*|(sources?|notes?|(last )?updated|exported)\b", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")


class Table(NamedTuple):
    """Columns of equal length. `row_labels` is the one that serves as an index, if any."""

    columns: list[Column]
    row_labels: Column | None = None


def find_table(sheet: Sheet, time: str | None) -> Table:
    """Find the header and gather the records below it into columns."""
    start = _find_header(sheet, time)
    header = sheet.rows[start]
    names = [variable_name(cell) for cell in header.cells]
    named = [position for position, name in enumerate(names) if name]
    below = sheet.rows[start + 1 :]
    time_positions = [position for position in named if _names_time(names[position], time)]
    records = [row for row in below if _is_record(row, time_positions or named[:1])]
    if not records:
        raise EpisimError(f"{sheet.source} has no rows of data below the header on {header.place}.")
    _refuse_second_table(sheet, header, below[below.index(records[0]) :], time)
    for row in records:
        refuse_stray_numbers(sheet.source, header, row, start=named[0])
    places = [row.place for row in records]
    columns = [
        Column(sheet.source, name, [row.cell(position) for row in records], places)
        for position, name in enumerate(names)
        # pandas and R leave the header of their row labels empty.
        if name or (position < named[0] and any(row.cell(position) is not None for row in records))
    ]
    return Table(columns, row_labels=None if columns[0].name else columns[0])


def refuse_stray_numbers(source: str, header: Row, row: Row, start: int = 0) -> None:
    """Refuse a number under no header, the sign that a row's cells have shifted."""
    for position, cell in enumerate(row.cells[start:], start):
        if header.cell(position) is None and readings(cell):
            raise EpisimError(
                f"{source}, {row.place}: {as_text(cell)!r} has no header on {header.place}. Name "
                "its column or, if a separator has split a number such as 1,234, put that "
                "number in quotation marks."
            )


def _names_time(name: str, time: str | None) -> bool:
    return name == variable_name(time) if time is not None else time_kind(name) is not None


def _labels(row: Row) -> list[Cell]:
    return [
        cell
        for cell in row.cells
        if not (is_missing(cell) or is_value(cell) or _UNIT.fullmatch(as_text(cell)))
    ]


def _has_time_header(row: Row, time: str | None) -> bool:
    return any(_names_time(variable_name(cell), time) for cell in _labels(row))


def _find_header(sheet: Sheet, time: str | None) -> int:
    rows = sheet.rows[:HEADER_SEARCH_ROWS]
    if not rows:
        raise EpisimError(f"{sheet.source} is empty.")
    widths = [len(_labels(row)) for row in rows]
    value_counts = [sum(map(is_value, row.cells)) for row in rows]
    first_record = next((i for i, count in enumerate(value_counts) if count > 1), len(rows))
    with_time = [
        i for i, row in enumerate(rows) if len(row.cells) > 1 and _has_time_header(row, time)
    ]
    # Export details such as "Date, 2020-03-01" have one label, and group names above a header
    # have fewer than it. Of equally wide rows the first with a time header wins, or else the last.
    candidates = (
        [i for i in with_time if widths[i] > 1 and not as_text(rows[i].cells[0]).endswith(":")]
        or [i for i in with_time if value_counts[i] > 1]  # numbers as headers, such as ages
        or [i for i in reversed(range(first_record)) if widths[i] and not value_counts[i]]
    )
    header = max(candidates, key=widths.__getitem__, default=None)
    if header is None or len(rows[header].cells) < 2:
        raise EpisimError(
            f"{sheet.source}: no header was found. A case table needs a row of column names, such "
            "as 'date,cases', with commas, semicolons or tabs between the columns."
        )
    return header


def _is_record(row: Row, time_positions: list[int]) -> bool:
    """Tell data from units, totals and notes. A doubtful row is data, so that it is checked."""
    times = [row.cell(position) for position in time_positions]
    if all(map(is_value, times)):
        return True
    # "Total" may also name an age group or a region, so it counts only in place of a time.
    labels = row.cells if all(map(is_missing, times)) else times
    if _is_note(row) or any(_SUMMARY.match(as_text(cell)) for cell in labels):
        return False
    return any(map(is_value, row.cells))


def _is_note(row: Row) -> bool:
    first = row.cells[0]
    return not is_missing(first) and _NOTE.match(as_text(first)) is not None


def _refuse_second_table(sheet: Sheet, header: Row, rows: list[Row], time: str | None) -> None:
    """Allow a header to be repeated, as in files joined end to end, but not changed."""
    names = [variable_name(cell) for cell in _labels(header)]
    for row in rows:
        if any(map(is_value, row.cells)) or _is_note(row) or not _has_time_header(row, time):
            continue
        labels = [variable_name(cell) for cell in _labels(row)]
        if len(labels) > 1 and labels != names:
            raise EpisimError(
                f"{sheet.source}, {row.place}: a second table starts here, with other columns "
                f"than those on {header.place}. Give each table its own file or sheet."
            )

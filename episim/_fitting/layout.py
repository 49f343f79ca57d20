"""The table within a sheet: its header, and its records apart from titles, totals and notes."""

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from episim._errors import EpisimError
from episim._fitting.cells import Cell, Column, Row, Sheet, as_text, is_missing, variable_name
from episim._fitting.dates import holds_dates, is_date, is_value
from episim._fitting.headers import time_kind
from episim._fitting.numbers import readings
from episim._fitting.selection import Selection

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|mean|average)\b",
    re.IGNORECASE,
)
_NOTE = re.compile(r"\*|(sources?|notes?|(last )?updated|exported)\b", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")


class Table(NamedTuple):
    """Columns of equal length. `row_labels` is the one that serves as an index, if any.

    `other_cells` come from rows that were not selected, as evidence of the decimal mark.
    """

    columns: list[Column]
    row_labels: Column | None
    other_cells: Column


def find_table(sheet: Sheet, time: str | None, selection: Selection, line_list: bool) -> Table:
    """Find the header and gather the selected records below it into columns."""
    header = sheet.head[0] if sheet.is_frame else _find_header(sheet, time, line_list)
    first_rows = rows_below(sheet.head, header)
    if sheet.aligned and _has_unnamed_row_numbers(header, first_rows):
        header = header._replace(cells=[None, *header.cells])
    names = [variable_name(cell) for cell in header.cells]
    if not any(names):
        raise EpisimError(f"{sheet.source} has no column names. Name its columns.")
    judge = _RowJudge(header, _time_positions(names, first_rows, time), line_list)
    picked = selection.pick(sheet, header)
    rows, others = (without_comments(part, sheet, header) for part in picked)
    records = list(filter(judge.is_record, rows))
    if not records:
        raise EpisimError(f"{sheet.source} has no rows of data below the header on {header.place}.")
    other_records = list(filter(judge.is_record, others))
    if not sheet.is_frame:
        start = min(row.number for row in records[:1] + other_records[:1])
        kept = {row.number for row in records + other_records}
        skipped = [r for r in rows + others if r.number > start and r.number not in kept]
        _refuse_second_table(sheet, header, skipped, time)
        refuse_shifted_cells(sheet, header, records + other_records, start=judge.first_named)
    columns = _columns(sheet.source, names, records)
    indexed = sheet.indexed if sheet.is_frame else not columns[0].name
    evidence = [*filter(judge.is_record, first_rows), *other_records]
    return Table(columns, columns[0] if indexed else None, all_cells(sheet.source, evidence))


def rows_below(rows: list[Row], header: Row) -> list[Row]:
    """Return the rows that follow the header, without comments."""
    return [row for row in rows if row.number > header.number and not row.is_comment]


def without_comments(rows: list[Row], sheet: Sheet, header: Row) -> list[Row]:
    """Drop the rows that start with #, unless all do: those are numbered #1, #2 and so on."""
    first = [row for row in sheet.head if row.number > header.number]
    numbered = sum(row.is_comment and as_text(row.cells[0])[1:].isalnum() for row in first)
    if 2 * numbered > len(first):
        return rows
    return [row for row in rows if not row.is_comment]


def all_cells(source: str, rows: Iterable[Row]) -> Column:
    """Pool the distinct cells of some rows."""
    cells = list({cell for row in rows for cell in row.cells})
    return Column(source, "", cells, [""] * len(cells))


def labels_of(row: Row) -> list[Cell]:
    """Return the cells that could be headers."""
    return [
        cell
        for cell in row.cells
        if not (is_missing(cell) or is_value(cell) or _UNIT.fullmatch(as_text(cell)))
    ]


def has_time_header(row: Row, time: str | None) -> bool:
    """Tell whether one of the row's labels is `time`, or else a word for time."""
    return any(_names_time(variable_name(cell), time) for cell in labels_of(row))


def is_note(row: Row) -> bool:
    """Tell whether a row starts as footnotes do."""
    return _NOTE.match(as_text(row.cells[0])) is not None


def refuse_shifted_cells(sheet: Sheet, header: Row, rows: list[Row], start: int) -> None:
    """Refuse a row whose cells do not stand under their headers, from position `start` on."""
    width = _filled_width(header)
    unnamed = [position for position in range(start, width) if header.cells[position] is None]
    for row in rows:
        if sheet.aligned and _filled_width(row) != width:
            raise EpisimError(
                f"{sheet.source}, {row.place}: spaces part this row into {_filled_width(row)} "
                f"cells, and the header on {header.place} into {width}. Write NA for an empty "
                "cell, and put quotation marks round any that holds a space."
            )
        for cell in [*map(row.cell, unnamed), *row.cells[width:]]:
            if readings(cell):
                raise EpisimError(
                    f"{sheet.source}, {row.place}: {as_text(cell)!r} has no header on "
                    f"{header.place}. Name its column or, if a separator has split a number such "
                    "as 1,234, put that number in quotation marks."
                )


def _filled_width(row: Row) -> int:
    return max(position for position, cell in enumerate(row.cells, 1) if cell is not None)


def _names_time(name: str, time: str | None) -> bool:
    return name == variable_name(time) if time is not None else time_kind(name) is not None


def _find_header(sheet: Sheet, time: str | None, line_list: bool) -> Row:
    if not sheet.head:
        raise EpisimError(f"{sheet.source} is empty.")
    rows = _header_candidates(sheet)
    widths = [len(labels_of(row)) for row in rows]
    value_counts = [sum(map(is_value, row.cells)) for row in rows]
    with_time = [i for i, r in enumerate(rows) if len(r.cells) > 1 and has_time_header(r, time)]
    above_data = range(_first_record(rows))
    # Export details such as "Date, 2020-03-01" have one label, and group names above a header
    # have fewer than it. Of equally wide rows the first with a time header wins, or else the last.
    candidates = (
        [i for i in with_time if widths[i] > 1 and not as_text(rows[i].cells[0]).endswith(":")]
        or [i for i in with_time if value_counts[i] > 1]  # numbers as headers, such as ages
        or [i for i in reversed(above_data) if widths[i] and not value_counts[i]]
    )
    best = max(candidates, key=widths.__getitem__, default=None)
    if best is not None and (len(rows[best].cells) > 1 or line_list):
        return rows[best]
    advice = ""
    if best is not None and holds_dates([row.cells[0] for row in rows[best + 1 :]]):
        advice = " If each row is the date of one case, pass count='day'."
    raise EpisimError(
        f"{sheet.source}: no header was found. A case table needs a row of column names, such "
        f"as 'date,cases', with commas, semicolons, tabs or spaces between the columns.{advice}"
    )


def _first_record(rows: list[Row]) -> int:
    """Find the first row with several values or, in a line list with none, with a date."""
    for position, row in enumerate(rows):
        if sum(map(is_value, row.cells)) > 1:
            return position
    dated = [position for position, row in enumerate(rows) if any(map(is_date, row.cells))]
    return next((position for position in dated if position + 1 in dated), len(rows))


def _header_candidates(sheet: Sheet) -> list[Row]:
    """Leave out the comments, but for one that is the header, as NumPy and gnuplot write it."""
    rows = [row for row in sheet.head if not row.is_comment]
    if _first_record(rows) == len(rows):
        return rows if _first_record(sheet.head) == len(sheet.head) and rows else sheet.head
    record = rows[_first_record(rows)]
    above = [row for row in sheet.head if row.number < record.number]
    width = _filled_width(record)
    has_header = any(
        not row.is_comment and (len(labels_of(row)) >= width or is_time_header(row))
        for row in above
    )
    if has_header:
        return rows
    for comment in reversed([row for row in above if row.is_comment]):
        if sheet.aligned and comment.cells[0] == "#" and _filled_width(comment) > width:
            comment = comment._replace(cells=comment.cells[1:])
        if _filled_width(comment) >= width and not any(map(is_date, comment.cells)):
            return [comment, *rows_below(rows, comment)]
    return rows


def is_time_header(row: Row) -> bool:
    """Tell whether a row has several labels, among them a word for time."""
    return len(labels_of(row)) > 1 and has_time_header(row, None)


def _has_unnamed_row_numbers(header: Row, rows: list[Row]) -> bool:
    """Recognise R's write.table, whose header leaves out the column of row numbers."""
    records = [row for row in rows if not is_note(row) and any(map(is_value, row.cells))]
    firsts = {as_text(row.cells[0]) for row in records}
    one_longer = all(_filled_width(row) == _filled_width(header) + 1 for row in records)
    return one_longer and len(firsts) == len(records) and all(map(str.isdecimal, firsts))


def _time_positions(names: list[str], rows: list[Row], time: str | None) -> list[int]:
    """Find where the time may stand, by the headers or else by the first rows."""
    named = [position for position, name in enumerate(names) if name and _names_time(name, time)]
    return named or [p for p in range(len(names)) if holds_dates([row.cell(p) for row in rows])]


class _RowJudge:
    """Tells data from units, totals and notes. A doubtful row is data, so that it is checked."""

    def __init__(self, header: Row, time_positions: list[int], line_list: bool) -> None:
        self.names = [variable_name(cell) for cell in header.cells]
        self.first_named = next(position for position, name in enumerate(self.names) if name)
        self.time_positions = time_positions or [self.first_named]
        # Row numbers do not make a row data, unless they may be its time.
        self.start = min(self.first_named, *time_positions) if time_positions else 0
        self.line_list = line_list
        self.is_value = cache(is_value)

    def is_record(self, row: Row) -> bool:
        times = [row.cell(position) for position in self.time_positions]
        if all(map(self.is_value, times)):
            return True
        row = row._replace(cells=row.cells[self.start :] or [None])
        # "Total" may also name an age group or a region, so it counts only in place of a time.
        labels = row.cells if all(map(is_missing, times)) else times
        if is_note(row) or any(_SUMMARY.match(as_text(cell)) for cell in labels):
            return False
        if any(map(is_value, row.cells)):
            return True
        # A patient's row may have neither a date nor a number.
        return self.line_list and self._is_undated_case(row)

    def _is_undated_case(self, row: Row) -> bool:
        filled = [cell for cell in row.cells if cell is not None]
        is_header = variable_name(filled[0]) in self.names if filled else False
        is_title = len(filled) < min(2, sum(map(bool, self.names)))
        return not (is_header or is_title or any(_UNIT.fullmatch(as_text(c)) for c in filled))


def _columns(source: str, names: list[str], records: list[Row]) -> list[Column]:
    places = [row.place for row in records]
    first_named = next(position for position, name in enumerate(names) if name)
    columns = []
    for position, name in enumerate(names):
        cells: list[Cell] = [row.cell(position) for row in records]
        # pandas and R leave the header of their row labels empty.
        if name or (position < first_named and cells.count(None) < len(cells)):
            columns.append(Column(source, name, cells, places))
    return columns


def _refuse_second_table(sheet: Sheet, header: Row, rows: list[Row], time: str | None) -> None:
    """Allow a header to be repeated, as in files joined end to end, but not changed."""
    names = [variable_name(cell) for cell in labels_of(header)]
    for row in rows:
        if any(map(is_value, row.cells)) or is_note(row) or not has_time_header(row, time):
            continue
        if sheet.aligned and _filled_width(row) != _filled_width(header):
            continue  # a sentence, split into its words
        labels = [variable_name(cell) for cell in labels_of(row)]
        if len(labels) > 1 and labels != names:
            raise EpisimError(
                f"{sheet.source}, {row.place}: a second table starts here, with other columns "
                f"than those on {header.place}. Give each table its own file or sheet."
            )

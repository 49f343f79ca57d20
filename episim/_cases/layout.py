"""The table within a sheet: its records, apart from titles, totals and notes."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from episim._cases.cells import Column, Row, Sheet, as_text, is_missing, variable_name
from episim._cases.dates import holds_dates, is_value
from episim._cases.header_row import (
    UNIT,
    filled_width,
    find_header,
    is_note,
    is_time_header,
    labels_of,
    names_time,
    rows_below,
)
from episim._cases.numbers import readings
from episim._cases.selection import Selection
from episim._errors import EpisimError

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|mean|average)\b",
    re.IGNORECASE,
)


class Table(NamedTuple):
    """Columns of equal length. `row_labels` is the one that serves as an index, if any.

    `other_cells` come from rows that were not selected, as evidence of the decimal mark.
    """

    columns: list[Column]
    row_labels: Column | None
    other_cells: Column


def find_table(sheet: Sheet, time: str | None, selection: Selection, line_list: bool) -> Table:
    """Find the header and gather the selected records below it into columns."""
    header = find_header(sheet, time, line_list)
    first_rows = without_comments(rows_below(sheet.head, header), sheet, header)
    names = [variable_name(cell) for cell in header.cells]
    if not any(names):
        raise EpisimError(f"{sheet.source} has no column names. Name its columns.")
    judge = _RowJudge(header, _time_positions(names, first_rows, time), line_list)
    picked = selection.pick(sheet, header, judge.time_positions)
    rows, others = (without_comments(part, sheet, header) for part in picked)
    records, skipped = judge.divide(rows)
    if not records:
        raise EpisimError(f"{sheet.source} has no rows of data below the header on {header.place}.")
    other_records, other_skipped = judge.divide(others)
    if not sheet.is_frame:
        start = min(row.number for row in records[:1] + other_records[:1])
        skipped = [row for row in skipped + other_skipped if row.number > start]
        _refuse_second_table(sheet, header, skipped, time)
        refuse_shifted_cells(sheet, header, records + other_records, start=judge.first_named)
    columns = _columns(sheet.source, names, records)
    indexed = sheet.indexed if sheet.is_frame else not columns[0].name
    evidence = [*filter(judge.is_record, first_rows), *other_records]
    return Table(columns, columns[0] if indexed else None, all_cells(sheet.source, evidence))


def without_comments(rows: list[Row], sheet: Sheet, header: Row) -> list[Row]:
    """Drop the rows that start with #, unless all records do, as #1, #2 and so on."""
    first = rows_below(sheet.head, header)
    if all(row.is_comment or is_note(row) for row in first if any(map(is_value, row.cells))):
        return [row for row in rows if not as_text(row.cells[0]).startswith(("# ", "##"))]
    return [row for row in rows if not row.is_comment]


def all_cells(source: str, rows: Iterable[Row]) -> Column:
    """Pool the distinct cells of some rows."""
    cells = list({cell for row in rows for cell in row.cells})
    return Column(source, "", cells, [""] * len(cells))


def refuse_shifted_cells(sheet: Sheet, header: Row, rows: list[Row], start: int) -> None:
    """Refuse a row whose cells do not stand under their headers, from position `start` on."""
    width = filled_width(header)
    unnamed = [position for position in range(start, width) if header.cells[position] is None]
    for row in rows:
        if sheet.aligned and filled_width(row) != width:
            raise EpisimError(
                f"{sheet.source}, {row.place}: spaces split this row into {filled_width(row)} "
                f"cells, and the header on {header.place} into {width}. Write NA for an empty "
                "cell, and put quotation marks round any that holds a space."
            )
        if not unnamed and len(row.cells) <= width:
            continue
        for cell in [*map(row.cell, unnamed), *row.cells[width:]]:
            if readings(cell):
                raise EpisimError(
                    f"{sheet.source}, {row.place}: {as_text(cell)!r} has no header on "
                    f"{header.place}. Name its column or, if a separator has split a number such "
                    "as 1,234, put that number in quotation marks."
                )


def _time_positions(names: list[str], rows: list[Row], time: str | None) -> list[int]:
    """Find where the time may stand, by the headers or else by the first rows."""
    named = [position for position, name in enumerate(names) if name and names_time(name, time)]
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

    def divide(self, rows: list[Row]) -> tuple[list[Row], list[Row]]:
        """Return the records, and the other rows."""
        records: list[Row] = []
        others: list[Row] = []
        for row in rows:
            (records if self.is_record(row) else others).append(row)
        if len(records) > 2 and self._totals_the_times(records[-1], records[:-1]):
            others.append(records.pop())
        return records, others

    def _totals_the_times(self, last: Row, rows: list[Row]) -> bool:
        """Spot the row of totals that a spreadsheet makes by adding up every column, weeks too."""
        if not any(_SUMMARY.match(as_text(cell)) for cell in last.cells):
            return False
        for position in self.time_positions:
            *times, total = (
                readings(row.cell(position)).get(".", math.nan) for row in (*rows, last)
            )
            if total == sum(times) and total > max(times) + 1:
                return True
        return False

    def is_record(self, row: Row) -> bool:
        if all(map(is_value, map(row.cell, self.time_positions))):
            return True
        times = [row.cell(position) for position in self.time_positions]
        # "Total" may also name an age group or a region, so it counts only in place of a time.
        labels = list(row.cells) if all(map(is_missing, times)) else times
        if is_note(row) or any(_SUMMARY.match(as_text(cell)) for cell in labels):
            return False
        row = row._replace(cells=row.cells[self.start :] or (None,))
        if is_note(row):
            return False
        if any(map(is_value, row.cells)):
            return True
        # A patient's row may have neither a date nor a number.
        return self.line_list and self._is_undated_case(row)

    def _is_undated_case(self, row: Row) -> bool:
        filled = [cell for cell in row.cells if cell is not None]
        if len(filled) < min(2, sum(map(bool, self.names))):
            return False  # a remark
        is_header = variable_name(filled[0]) in self.names
        return not is_header and not all(UNIT.fullmatch(as_text(cell)) for cell in filled)


def _columns(source: str, names: list[str], records: list[Row]) -> list[Column]:
    places = [row.place for row in records]
    first_named = next(position for position, name in enumerate(names) if name)
    columns = []
    for position, name in enumerate(names):
        if name or position < first_named:
            columns.append(Column(source, name, [row.cell(position) for row in records], places))
    # pandas and R leave the header of their row labels empty.
    return [c for c in columns if c.name or c.cells.count(None) < len(places)]


def _refuse_second_table(sheet: Sheet, header: Row, rows: list[Row], time: str | None) -> None:
    """Allow a header to be repeated, as in files joined end to end, but not changed."""
    names = [variable_name(cell) for cell in labels_of(header)]
    for row in rows:
        if any(map(is_value, row.cells)) or is_note(row) or not is_time_header(row, time):
            continue
        if sheet.aligned and filled_width(row) != filled_width(header):
            continue  # a sentence, split into its words
        labels = [variable_name(cell) for cell in labels_of(row)]
        if labels != names:
            raise EpisimError(
                f"{sheet.source}, {row.place}: a second table starts here, with other columns "
                f"than those on {header.place}. Give each table its own file or sheet."
            )

"""The header of a table that runs down the rows, among titles, details and comments."""

import re

from episim._cases.cells import Cell, Row, Sheet, as_text, is_missing, variable_name
from episim._cases.dates import holds_dates, is_date, is_value
from episim._cases.headers import time_kind
from episim._errors import EpisimError

UNIT = re.compile(r"\(.*\)|\[.*\]")

_NOTE = re.compile(r"\*|(sources?|notes?|(last )?updated|exported)\b", re.IGNORECASE)


def find_header(sheet: Sheet, time: str | None, line_list: bool) -> Row:
    """Return the row that names the columns."""
    if not sheet.head:
        raise EpisimError(f"{sheet.source} is empty.")
    if sheet.is_frame:
        return sheet.head[0]
    rows = _without_comments_above(sheet, time, line_list)
    if sheet.aligned:
        rows = _without_sentences_above(rows)
    header = max(_candidates(rows, time, line_list), key=lambda r: len(labels_of(r)), default=None)
    if header is not None and (len(header.cells) > 1 or line_list):
        if sheet.aligned and _has_unnamed_row_numbers(header, rows_below(rows, header)):
            return header._replace(cells=(None, *header.cells))
        return header if sheet.aligned else _with_group_names(header, rows, time)
    advice = ""
    if header is not None and holds_dates([row.cells[0] for row in rows_below(rows, header)]):
        advice = " If each row is the date of one case, pass count='day'."
    raise EpisimError(
        f"{sheet.source}: no header was found. A case table needs a row of column names, such "
        f"as 'date,cases', with commas, semicolons, tabs or spaces between the columns.{advice}"
    )


def rows_below(rows: list[Row], header: Row) -> list[Row]:
    """Return the rows that follow the header."""
    return [row for row in rows if row.number > header.number]


def labels_of(row: Row) -> list[Cell]:
    """Return the cells that could be headers."""
    return [
        cell
        for cell in row.cells
        if not (is_missing(cell) or is_value(cell) or UNIT.fullmatch(as_text(cell)))
    ]


def filled_width(row: Row) -> int:
    """Count the cells up to the last that is not empty."""
    return max(position for position, cell in enumerate(row.cells, 1) if cell is not None)


def names_time(name: str, time: str | None) -> bool:
    """Tell whether a name is the user's `time` or, without that, a word for time."""
    return name == variable_name(time) if time is not None else time_kind(name) is not None


def is_time_header(row: Row, time: str | None) -> bool:
    """Tell whether a row has several labels, of which one names the time."""
    return len(labels_of(row)) > 1 and _has_time_label(row, time)


def is_note(row: Row) -> bool:
    """Tell whether a row starts as footnotes do."""
    return _NOTE.match(as_text(row.cells[0])) is not None


def _with_group_names(header: Row, rows: list[Row], time: str | None) -> Row:
    """Tell repeated headers apart by the group names above them, as in "Flu A Cases"."""
    names = [variable_name(cell) for cell in header.cells]
    repeated = [p for p, name in enumerate(names) if name and names.count(name) > 1]
    above = [row for row in rows if row.number < header.number]
    if not repeated or not above or any(names_time(names[p], time) for p in repeated):
        return header
    # A merged cell is saved in its first column. A name centred by hand has no clear extent.
    if above[-1].cell(repeated[0]) is None:
        return header
    cells, group = list(header.cells), None
    for position in range(repeated[0], len(cells)):
        group = above[-1].cell(position) or group
        if position in repeated:
            cells[position] = f"{as_text(group)} {as_text(cells[position])}"
    names = [variable_name(cell) for cell in cells]
    if any(names.count(names[position]) > 1 for position in repeated):
        return header
    return header._replace(cells=tuple(cells))


def _has_time_label(row: Row, time: str | None) -> bool:
    return any(names_time(variable_name(cell), time) for cell in labels_of(row))


def _value_count(row: Row) -> int:
    return sum(map(is_value, row.cells))


def _is_detail(row: Row) -> bool:
    """Recognise a line of a title block, such as "Exported:, 2020-03-01"."""
    return as_text(row.cells[0]).endswith(":")


def _candidates(rows: list[Row], time: str | None, line_list: bool) -> list[Row]:
    """List the likeliest kind of header, the preferred one first among equally wide rows.

    Details such as "Date, 2020-03-01" have one label, and group names above a header have fewer
    than it, so the widest wins.
    """
    dated = _dated_records(rows)
    with_time = [row for i, row in enumerate(rows) if i not in dated and _has_time_label(row, time)]
    above_data = rows[: _first_record(rows, line_list)]
    return (
        [row for row in with_time if len(labels_of(row)) > 1 and not _is_detail(row)]
        or [row for row in with_time if _value_count(row) > 1]  # numbers as headers, such as ages
        or [row for row in reversed(above_data) if labels_of(row) and not _value_count(row)]
    )


def _dated_records(rows: list[Row]) -> list[int]:
    """Find the rows that have a date, and a row of labels above that is at least as wide."""
    found, widest = [], 0
    for position, row in enumerate(rows):
        if not _value_count(row):
            widest = max(widest, len(labels_of(row)))
            continue
        fits = len(row.cells) - row.cells.count(None) <= widest
        if fits and any(map(is_date, row.cells)) and not (_is_detail(row) or is_note(row)):
            found.append(position)
    return found


def _first_record(rows: list[Row], line_list: bool) -> int:
    """Find the first row with several values or, since a patient may have no more, one date."""
    with_values = next((i for i, row in enumerate(rows) if _value_count(row) > 1), len(rows))
    if line_list or with_values == len(rows):
        return min([with_values, *_dated_records(rows)])
    return with_values


def _without_comments_above(sheet: Sheet, time: str | None, line_list: bool) -> list[Row]:
    """Leave out the comments, but for one that is the header, as NumPy and gnuplot write it."""
    rows = [row for row in sheet.head if not row.is_comment]
    first = _first_record(rows, line_list)
    if first == len(rows):
        return sheet.head  # the records too may start with #, as in #1
    width = filled_width(rows[first])
    if any(len(labels_of(row)) >= width or is_time_header(row, time) for row in rows[:first]):
        return rows
    above = [row for row in sheet.head if row.is_comment and row.number < rows[first].number]
    for comment in reversed(above):
        if sheet.aligned and comment.cells[0] == "#" and filled_width(comment) > width:
            comment = comment._replace(cells=comment.cells[1:])
        if filled_width(comment) >= width and not _value_count(comment):
            return [comment, *rows_below(rows, comment)]
    return rows


def _without_sentences_above(rows: list[Row]) -> list[Row]:
    """Start at the labels just above the data, since spaces split a title into labels too."""
    labels = None
    for position, row in enumerate(rows):
        if labels is not None and _value_count(row) > 1:
            return rows[labels:]
        if labels_of(row) and not _value_count(row):
            labels = position
    return rows


def _has_unnamed_row_numbers(header: Row, rows: list[Row]) -> bool:
    """Recognise R's write.table, whose header leaves out the column of row numbers."""
    records = [row for row in rows if _value_count(row) and not is_note(row)]
    firsts = {as_text(row.cells[0]) for row in records}
    one_longer = all(filled_width(row) == filled_width(header) + 1 for row in records)
    return one_longer and len(firsts) == len(records) and all(map(str.isdecimal, firsts))

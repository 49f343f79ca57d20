"""Rows of cells from a delimited text file or an Excel workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from datetime import date, datetime, time
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from episim._cases.cells import Cell, Row, as_text, tidy
from episim._cases.times import is_value
from episim._errors import EpisimError, unknown
from episim._text import decode

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_BYTES = 50_000_000
MAX_CELLS = 2_000_000

_SEPARATORS = "\t;,|"
_SAMPLE_ROWS = 200
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t;,]*\n', re.IGNORECASE)
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"


class Sheet(NamedTuple):
    """The rows of a file that are not blank. `source` names it in messages."""

    source: str
    rows: list[Row]
    separator: str | None = None


def read_sheet(path: Path, encoding: str | None, sheet: str | int | None) -> Sheet:
    """Read a file as its content suggests, whatever its extension."""
    source = str(path)
    try:
        with path.expanduser().open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise EpisimError(f"Cannot read {source}: {error.strerror}.") from error
    if len(raw) > MAX_BYTES:
        raise _too_large(source)
    if raw.startswith(_OLD_OFFICE_SIGNATURE):
        raise EpisimError(
            f"{source} is an old .xls workbook or has a password. Save it as plain .xlsx or CSV."
        )
    if raw.startswith(_ZIP_SIGNATURE):
        return _read_workbook(raw, source, sheet)
    if sheet is not None:
        raise EpisimError(f"sheet= applies to Excel workbooks, and {source} is a text file.")
    return _read_text(decode(raw, source, encoding), source)


def as_cell(value: object) -> Cell:
    """Convert a value from a workbook or a DataFrame."""
    if value is None:
        return None
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.time())  # local time, without its zone
    if isinstance(value, date):
        return datetime.combine(value, time())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return tidy(str(value))


def _too_large(source: str) -> EpisimError:
    return EpisimError(
        f"{source} is over the limit for a case table, {MAX_BYTES // 10**6} MB and "
        f"{MAX_CELLS:,} cells. Keep only the rows and columns that you need."
    )


def _filled_rows(rows: Iterable[Row], source: str) -> list[Row]:
    filled, cell_count = [], 0
    for row in rows:
        cell_count += len(row.cells) or 1
        if cell_count > MAX_CELLS:
            raise _too_large(source)
        if any(cell is not None for cell in row.cells):
            filled.append(row)
    return filled


def _read_text(text: str, source: str) -> Sheet:
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _value_length(text, candidate))
    return Sheet(source, _filled_rows(_split(text, separator, source), source), separator)


def _value_length(text: str, separator: str) -> tuple[int, int]:
    """Score a separator by how much text it leaves as whole numbers and dates.

    csv.Sniffer looks only for a regular count, so titles and decimal commas mislead it.
    """
    length = cell_count = 0
    with suppress(csv.Error):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for fields in islice(reader, _SAMPLE_ROWS):
            cells = [cell for cell in map(tidy, fields) if cell]
            if len(cells) > 1:
                length += sum(len(cell) for cell in cells if is_value(cell))
                cell_count += len(cells)
    return length, cell_count


def _split(text: str, separator: str, source: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ")
    line = 1
    try:
        for fields in reader:
            if reader.line_num > line and _swallowed_rows(fields, separator):
                raise csv.Error
            yield Row(f"line {line}", [tidy(field) for field in fields])
            line = reader.line_num + 1
    except csv.Error:
        raise EpisimError(
            f'{source}, line {line}: a cell runs on, probably after a stray quotation mark (").'
        ) from None


def _swallowed_rows(fields: list[str], separator: str) -> bool:
    """Tell a cell that took in later rows from one that merely has a line break."""
    inner_rows = (line.split(separator) for field in fields for line in field.split("\n")[1:])
    return any(
        len(cells) >= max(len(fields), 2) and any(is_value(tidy(cell)) for cell in cells)
        for cells in inner_rows
    )


def _read_workbook(raw: bytes, source: str, sheet: str | int | None) -> Sheet:
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
                raise _too_large(source)
        with (
            # openpyxl warns of styles and extensions, which do not affect the values.
            warnings.catch_warnings(action="ignore", category=UserWarning),
            closing(openpyxl.load_workbook(io.BytesIO(raw), True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(raw), True)) as formulas,
        ):
            title = _choose_worksheet(values.worksheets, sheet, source)
            source = f"{source}, sheet {title!r}"
            rows = _worksheet_rows(values[title], formulas[title], source)
            return Sheet(source, _filled_rows(rows, source))
    except EpisimError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise EpisimError(
            f"{source} is not a readable .xlsx workbook. If it is a zip archive, unpack it; "
            "otherwise save it again as .xlsx or CSV."
        ) from error


def _choose_worksheet(
    worksheets: "list[ReadOnlyWorksheet]", sheet: str | int | None, source: str
) -> str:
    titles = [worksheet.title for worksheet in worksheets]
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # some programs record too small a size
    if sheet is not None:
        if isinstance(sheet, int) and 0 <= sheet < len(titles):
            return titles[sheet]
        for title in titles:
            if title.strip().casefold() == str(sheet).strip().casefold():
                return title
        raise unknown("sheet", sheet, titles, f"in {source}")
    with_data = [
        worksheet.title
        for worksheet in worksheets
        if worksheet.sheet_state == "visible"
        and any(
            sum(is_value(as_cell(value)) for value in row) > 1
            for row in islice(worksheet.values, _SAMPLE_ROWS)
        )
    ]
    if len(with_data) > 1:
        raise EpisimError(
            f"{source} has data on several sheets: {', '.join(with_data)}. "
            f"Choose one, as in sheet={with_data[0]!r}."
        )
    return (with_data or titles)[0]


def _worksheet_rows(
    values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", source: str
) -> Iterator[Row]:
    formulas.reset_dimensions()
    for number, (cells, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for cell, formula in zip(cells, written, strict=True):
            if formula.data_type == "f" and cell.data_type == "n" and cell.value is None:
                raise EpisimError(
                    f"{source}, cell {formula.coordinate}: the formula "
                    f"{as_text(as_cell(formula.value))!r} has no saved result. "
                    "Open the workbook in a spreadsheet program and save it."
                )
        yield Row(f"row {number}", [as_cell(cell.value) for cell in cells])

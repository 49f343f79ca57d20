"""Rows from an .xlsx, .xls or .ods workbook.

calamine reads all three, and quickly. openpyxl takes over for the .xlsx sheets that calamine
would get wrong: those with dates before 1900, formulas without results, or far-flung cells.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import time
from functools import partial
from itertools import chain, islice
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from episim._cases.cells import HEAD_ROWS, Merge, Sheet, as_cell, as_text
from episim._cases.dates import is_date, is_value
from episim._errors import EpisimError, unknown

# calamine holds the whole rectangle of a sheet in memory, empty cells included.
MAX_SHEET_CELLS = 20_000_000

_FORMULA_WITHOUT_RESULT = re.compile(
    rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)(?!\s*<(?:\w+:)?v>[^<])"
)
_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

_Rows = Iterator[Sequence[object]]


def workbook_sheet(raw: bytes, source: str, sheet: str | int | None, prefix: str) -> Sheet:
    """Read the worksheet that `sheet` names, or else the only one with data.

    `prefix` goes before the name of a worksheet that a message offers.
    """
    try:
        # openpyxl warns of styles and extensions, which do not affect the values.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            title, rows, merges = _read(raw, source, sheet, prefix)
    except (EpisimError, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError:
        raise EpisimError(f"{source} has a password. Save it without one.") from None
    except BaseException as error:  # damage raises nearly anything, even a panic in Rust
        raise EpisimError(
            f"{source} is not a readable workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    return Sheet(f"{source}, sheet {title!r}", partial(enumerate, rows, 1), "row", merges=merges)


def choose_by_name(titles: list[str], sheet: str | int, source: str) -> str:
    """Find a sheet by its name in any letter case, or else by its position."""
    wanted = str(sheet).strip().casefold()
    named = [title for title in titles if title.strip().casefold() == wanted]
    in_range = wanted.isdecimal() and int(wanted) < len(titles)
    if in_range and (isinstance(sheet, int) or not named):
        return titles[int(wanted)]
    if not named:
        raise unknown("sheet", sheet, titles, f"in {source}")
    return named[0]


def _read(
    raw: bytes, source: str, sheet: str | int | None, prefix: str
) -> tuple[str, list[Sequence[object]], list[Merge]]:
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    worksheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
    titles = [worksheet.name for worksheet in worksheets]
    visible = [s.name for s in worksheets if s.visible == SheetVisibleEnum.Visible]
    xlsx_parts = _xlsx_worksheet_parts(raw)
    read: Callable[[str], _Rows] = partial(_calamine_rows, book, source)
    if any(_extent(xml) > MAX_SHEET_CELLS for xml in xlsx_parts):
        read = partial(_openpyxl_rows, raw)
    if sheet is not None:
        title = choose_by_name(titles, sheet, source)
    else:
        title = _only_sheet_with_data(visible or titles, read, source, prefix)
    rows = _within_limit(read(title), source)
    # calamine gives a date before 1900 as a bare time of day.
    if xlsx_parts and time in map(type, chain.from_iterable(rows)):
        rows = _within_limit(_openpyxl_rows(raw, title), source)
    if any(map(_FORMULA_WITHOUT_RESULT.search, xlsx_parts)):
        _refuse_formulas_without_results(raw, title, source)
    if xlsx_parts:
        merges = _xlsx_merges(raw, title) if any(b"mergeCell" in x for x in xlsx_parts) else []
    elif raw.startswith(b"PK"):
        merges = _ods_merges(raw, title)
    else:
        ranges = book.get_sheet_by_name(title).merged_cell_ranges or []
        merges = [Merge(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges]
    return title, rows, [merge for merge in merges if merge.first < merge.last]


def _xlsx_merges(raw: bytes, title: str) -> list[Merge]:
    """Read the merged cells from the XML, since calamine cannot open every sheet."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:

        def part(ending: str) -> bytes:
            return archive.read(next(n for n in archive.namelist() if n.endswith(ending)))

        sheets = ElementTree.fromstring(part("workbook.xml")).iterfind(".//{*}sheet")
        sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
        link = next(value for name, value in sheet.items() if name.endswith("}id"))
        links = ElementTree.fromstring(part("workbook.xml.rels"))
        target = next(other.attrib["Target"] for other in links if other.get("Id") == link)
        ranges = _MERGED_RANGE.findall(part(target.lstrip("./")))
    return [Merge(_column_number(left) - 1, int(top), int(bottom)) for left, top, bottom in ranges]


def _ods_merges(raw: bytes, title: str) -> list[Merge]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"number-rows-spanned" not in xml:
        return []
    tables = ElementTree.fromstring(xml).iter(f"{_ODS}table")
    table = next(table for table in tables if table.get(f"{_ODS}name") == title)
    merges, number = [], 1
    for row in table.iter(f"{_ODS}table-row"):
        position = 0
        for cell in row:
            height = int(cell.get(f"{_ODS}number-rows-spanned", 1))
            if height > 1:
                merges.append(Merge(position, number, number + height - 1))
            position += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        number += int(row.get(f"{_ODS}number-rows-repeated", 1))
    return merges


def _only_sheet_with_data(
    titles: list[str], read: Callable[[str], _Rows], source: str, prefix: str
) -> str:
    if len(titles) == 1:
        return titles[0]
    heads = {
        title: [list(map(as_cell, row)) for row in islice(read(title), HEAD_ROWS)]
        for title in titles
    }
    with_data = [t for t in titles if any(sum(map(is_value, row)) > 1 for row in heads[t])]
    if not with_data:  # a line list may have no numbers
        with_data = [t for t in titles if sum(any(map(is_date, row)) for row in heads[t]) > 1]
    if len(with_data) > 1:
        raise EpisimError(
            f"{source} has data on several sheets: {', '.join(with_data)}. "
            f"Choose one, as in sheet={prefix + with_data[0]!r}."
        )
    return (with_data or titles)[0]


def _within_limit(rows: _Rows, source: str) -> list[Sequence[object]]:
    kept, cell_count = [], 0
    for row in rows:
        cell_count += len(row) or 1
        if cell_count > MAX_SHEET_CELLS:
            raise _too_large(source)
        kept.append(row)
    return kept


def _too_large(source: str) -> EpisimError:
    return EpisimError(
        f"{source} has a sheet over the limit of {MAX_SHEET_CELLS:,} cells. Save it as CSV."
    )


def _calamine_rows(book: CalamineWorkbook, source: str, title: str) -> _Rows:
    worksheet = book.get_sheet_by_name(title)
    last_row, last_column = worksheet.end or (0, 0)
    if (last_row + 1) * (last_column + 1) > MAX_SHEET_CELLS:
        raise _too_large(source)
    return iter(worksheet.to_python(skip_empty_area=False))


def _xlsx_worksheet_parts(raw: bytes) -> list[bytes]:
    """Return the XML of each worksheet. Other kinds of workbook have none."""
    if not raw.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [m for m in archive.infolist() if re.search(r"worksheets/[^/]+\.xml$", m.filename)]
        return [archive.open(part).read(part.file_size) for part in parts]


def _extent(xml: bytes) -> int:
    """Count the cells of the rectangle from A1 to the last row and column."""
    last_row = max(map(int, set(re.findall(rb' r="[A-Z]*(\d+)"', xml))), default=0)
    columns = set(re.findall(rb' r="([A-Z]+)\d', xml))
    return last_row * max(map(_column_number, columns), default=0)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _openpyxl_rows(raw: bytes, title: str) -> _Rows:
    for cells in _openpyxl_cells(raw, title, data_only=True):
        yield [cell.value for cell in cells]


def _openpyxl_cells(raw: bytes, title: str, data_only: bool) -> Iterator[Sequence[Any]]:
    import openpyxl  # slow to import, and seldom needed

    with closing(openpyxl.load_workbook(io.BytesIO(raw), True, data_only=data_only)) as book:
        book[title].reset_dimensions()  # some programs record too small a size
        yield from book[title].rows


def _refuse_formulas_without_results(raw: bytes, title: str, source: str) -> None:
    results, formulas = (_openpyxl_cells(raw, title, data_only) for data_only in (True, False))
    for result_row, formula_row in zip(results, formulas, strict=True):
        for result, formula in zip(result_row, formula_row, strict=True):
            if formula.data_type == "f" and result.data_type == "n" and result.value is None:
                raise EpisimError(
                    f"{source}, sheet {title!r}, cell {formula.coordinate}: the formula "
                    f"{as_text(as_cell(formula.value))!r} has no saved result. "
                    "Open the workbook in a spreadsheet program and save it."
                )

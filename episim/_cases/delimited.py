"""Rows from text whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from episim._cases.cells import HEAD_ROWS, Sheet, is_missing, tidy, variable_name
from episim._cases.dates import is_date, is_value
from episim._cases.headers import time_kind
from episim._errors import EpisimError

MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 1_000_000

_SEPARATORS = "\t;,|"
_SAMPLE_CHARACTERS = 30_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t;,]*\n', re.IGNORECASE)
_COMMENT_WITH_QUOTES = re.compile(r'^#[# ].*".*', re.MULTILINE)


def text_sheet(text: str, source: str) -> Sheet:
    """Find the separator. The rows are split only as they are read."""
    if text.count("\n") > MAX_LINES:
        raise EpisimError(f"{source} is over the limit of {MAX_LINES:,} lines. Split the file.")
    if text.startswith("#") or "\n#" in text:
        # A quotation mark in a comment must not open a cell.
        text = _COMMENT_WITH_QUOTES.sub(lambda comment: comment[0].replace('"', ""), text)
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(_sample(text, source))
    # In columns that were lined up with spaces, a tab is more space.
    if separator == " " and not declared:
        text = text.replace("\t", " ")
    single_spaces = bool(declared) and separator == " "
    rows = partial(_split, text, source, separator, skip_spaces=not single_spaces)
    return Sheet(
        source, rows, "line", separator=separator, aligned=separator == " " and not declared
    )


def _lines(text: str, source: str) -> Iterator[str]:
    """Split a block at a time, because io.StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.rfind("\n", start, start + MAX_LINE_LENGTH)
        if end < 0:
            end = len(text)
        if end - start > MAX_LINE_LENGTH:
            raise EpisimError(
                f"{source} has a line over the limit of {MAX_LINE_LENGTH:,} characters. "
                "Save the table with one row on each line."
            )
        yield from [line + "\n" for line in text[start:end].split("\n")]
        start = end + 1


def _sample(text: str, source: str) -> list[str]:
    """Take the first lines that are not comments, and fewer of them if they are long."""
    sample, length = [], 0
    for line in islice(_lines(text, source), 10 * HEAD_ROWS):
        if line.strip() and not line.startswith(("# ", "##")):
            sample.append(line)
            length += len(line)
        if len(sample) == HEAD_ROWS or (length > _SAMPLE_CHARACTERS and len(sample) >= 10):
            break
    return sample


def _find_separator(sample: list[str]) -> str:
    """Choose the separator that leaves most text as whole numbers and dates.

    csv.Sniffer looks only for a regular count, so titles and decimal commas mislead it.
    """
    trials = {separator: _try_split(sample, separator) for separator in _SEPARATORS}
    best = max(trials, key=lambda s: (_value_length(trials[s]), sum(map(len, trials[s]))))
    if any(time_kind(variable_name(cell)) for cells in trials[best] for cell in cells):
        return best
    # Spaces also occur within dates, names and notes, so they must win on two counts.
    spaced = [
        [cell for cell in cells if cell[-1] not in _SEPARATORS]
        for cells in _try_split([line for line in sample if not _is_one_date(line)], " ")
    ]
    more_values = _value_length(spaced) > _value_length(trials[best])
    return " " if more_values and _record_count(spaced) > _record_count(trials[best]) else best


def _is_one_date(line: str) -> bool:
    """Recognise "14 Mar 2024" in a list of dates, though not "2001.5 19", which is two numbers."""
    return bool(re.search("[a-z:]", line.lower())) and is_date(tidy(line))


def _try_split(sample: list[str], separator: str) -> list[list[str]]:
    """Return the filled cells of the lines that the separator divides."""
    rows = []
    with suppress(csv.Error):
        for fields in csv.reader(sample, delimiter=separator, skipinitialspace=True):
            cells = [cell for cell in map(tidy, fields) if cell]
            if len(cells) > 1:
                rows.append(cells)
    return rows


def _value_length(rows: list[list[str]]) -> int:
    return sum(len(cell) for cells in rows for cell in cells if is_value(cell))


def _record_count(rows: list[list[str]]) -> int:
    """Count the rows that hold a date, or several numbers."""
    return sum(
        any(map(is_date, cells)) or sum(is_value(c) or is_missing(c) for c in cells) > 1
        for cells in rows
    )


def _split(
    text: str, source: str, separator: str, skip_spaces: bool
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(_lines(text, source), delimiter=separator, skipinitialspace=skip_spaces)
    line = 1
    try:
        for fields in reader:
            if reader.line_num > line and _swallowed_rows(fields, separator):
                raise csv.Error
            yield line, fields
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

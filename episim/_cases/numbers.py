"""Numbers as people write them: decimal points or commas, and thousands separators."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from episim._cases.cells import Cell, Column, as_text, is_missing
from episim._errors import warn


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Inner groups of two digits are the Indian style, as in 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<separator>[{thousands} '])"
        r"(?:(?:\d{3}(?P=separator))*|(?:\d{2}(?P=separator))+)\d{3}"
    )
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(
        rf"(?P<number>[+-]?(?:{plain}|{grouped}(?:[{decimal}]\d*)?))(?P<percent> ?%)?"
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_DECIMAL = re.compile(r"-?\d+([.,])(?:\d\d?|\d{4,})")  # cannot be a group of thousands
# Spreadsheets write these in the user's language.
_TRUTH_VALUES = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0),
}
_MARKS_IN_A_MESSAGE = 10
_STARTS_AS_NUMBER = re.compile(r"[<>≤≥~≈]=? ?\d|\d[\d.,]*(?:[*†]| [^\W\d]+$)")


def readings(cell: Cell) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number.

    >>> readings("1,234"), readings("1,5"), readings("many")
    ({'.': 1234.0, ',': 1.234}, {',': 1.5}, {})
    """
    if isinstance(cell, float):
        return {".": cell, ",": cell}
    if not isinstance(cell, str):
        return {}
    if cell.isdecimal():
        return {".": float(cell), ",": float(cell)}
    if plain := _PLAIN_DECIMAL.fullmatch(cell):
        return {plain[1]: float(cell.replace(",", "."))}
    values = {}
    for decimal, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(cell):
            digits = match["number"].replace(match["separator"] or " ", "").replace(decimal, ".")
            values[decimal] = float(digits) / (100 if match["percent"] else 1)
    return values


def is_flag(column: Column) -> bool:
    """Tell whether a column holds TRUE and FALSE, and nothing else."""
    present = (cell for cell in column.cells if not is_missing(cell))
    first = next(present, None)
    return _truth(first) is not None and all(_truth(cell) is not None for cell in set(present))


def _truth(cell: Cell) -> float | None:
    return _TRUTH_VALUES.get(cell.lower()) if isinstance(cell, str) else None


def holds_numbers(column: Column) -> bool:
    """Tell a column of numbers or flags, perhaps with faults or gaps, from one of text."""
    text_count = number_count = 0
    for cell, count in Counter(column.cells).items():
        if readings(cell):
            number_count += count
        elif not is_missing(cell):
            text_count += count
        if 2 * number_count > len(column.cells):
            break
    return text_count <= number_count or is_flag(column)


def warn_if_partly_numbers(column: Column, missing: Sequence[str]) -> None:
    """Report a column of text that may have been meant as numbers."""
    column, _ = column.distinct()
    present = [index for index, cell in enumerate(column.cells) if not is_missing(cell)]
    text = [index for index in present if not readings(column.cells[index])]
    if len(text) < len(present) or all(_STARTS_AS_NUMBER.match(str(column.cells[i])) for i in text):
        marks = [*missing, *(as_text(column.cells[i]) for i in text[:_MARKS_IN_A_MESSAGE])]
        warn(
            column.describe(
                text[0],
                "is not a number, nor is most of the column, so the column is left out. "
                f"If the text stands for no value, pass missing={marks}.",
            )
        )


@dataclass(frozen=True)
class NumberReader:
    """Reads the columns of one table, taking the decimal mark from evidence where it must.

    `neighbours` are all the table's columns. `decimal` and `missing` are the user's arguments.
    """

    neighbours: Sequence[Column]
    decimal: str | None = None
    comma_separated: bool = False
    missing: Sequence[str] = ()

    def without_missing_marks(self, column: Column) -> Column:
        """Empty the cells that the user has declared to stand for no value."""
        if not self.missing:
            return column
        marks = set(map(_mark, self.missing))
        marked = {cell for cell in set(column.cells) if _mark(as_text(cell)) in marks}
        return replace(column, cells=[None if cell in marked else cell for cell in column.cells])

    def read(self, column: Column) -> NDArray[np.float64]:
        """Return the column's values, with NaN for those that are missing."""
        column, positions = column.distinct()
        if is_flag(column):
            return np.array(list(map(_truth, column.cells)), dtype=float)[positions]
        options = [readings(cell) for cell in column.cells]
        decimal = self.decimal or self._decimal_mark(column, options)
        values = np.array([option.get(decimal, math.nan) for option in options])
        faults = []
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = column.cells[index]
            if options[index] and decimal not in options[index]:
                raise column.error(index, f"is not a number with decimal={decimal!r}.")
            if not is_missing(cell):
                faults.append(index)
        if faults:
            marks = [as_text(column.cells[index]) for index in faults[:_MARKS_IN_A_MESSAGE]]
            raise column.error(
                faults[0],
                "is not a finite number. Correct it or, if it stands for no value, "
                f"pass missing={[*self.missing, *marks]}.",
            )
        return values[positions]

    @cached_property
    def _marks_of_neighbours(self) -> set[str]:
        return {
            mark for other in self.neighbours for mark in _proofs(map(readings, set(other.cells)))
        }

    def _decimal_mark(self, column: Column, options: list[dict[str, float]]) -> str:
        proofs = _proofs(options)
        if len(proofs) == 2:
            earlier, later = sorted(proofs.values())
            raise column.error(
                later,
                f"uses points and commas differently from {column.quote(earlier)} on "
                f"{column.places[earlier]}. Write the whole column in one style.",
            )
        if proofs:
            return next(iter(proofs))
        doubtful = next((i for i, o in enumerate(options) if len(set(o.values())) > 1), None)
        if doubtful is None:
            return "."
        if len(self._marks_of_neighbours) == 1:
            return next(iter(self._marks_of_neighbours))
        # Between commas a point is a decimal point, unless the column runs 870, 990, 1.120.
        if self.comma_separated and all(
            "." in str(cell) or option["."] == 0
            for cell, option in zip(column.cells, options, strict=True)
            if option
        ):
            return "."
        option = options[doubtful]
        raise column.error(
            doubtful,
            "could have a decimal mark or a thousands separator. "
            f"Pass decimal='.' to read {option['.']:g}, or decimal=',' to read {option[',']:g}.",
        )


def _mark(text: str) -> str:
    """Spell a missing mark in one way, so that -999 also matches -999.00."""
    try:
        return str(float(text))
    except ValueError:
        return text.casefold()


def _proofs(options: Iterable[dict[str, float]]) -> dict[str, int]:
    """Map each decimal mark to the first cell that is a number with that mark alone."""
    proofs: dict[str, int] = {}
    for index, option in enumerate(options):
        if len(option) == 1:
            proofs.setdefault(next(iter(option)), index)
    return proofs

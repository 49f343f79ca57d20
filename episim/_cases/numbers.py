"""Numbers as people write them: decimal points or commas, and thousands separators."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episim._cases.cells import Cell, Column, is_missing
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
_STARTS_AS_NUMBER = re.compile(r"[<>≤≥~≈]=? ?\d|\d[\d.,]*(?:[*†]| [^\W\d]+$)")


def readings(cell: Cell) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number.

    >>> readings("1,234"), readings("1,5"), readings("many")
    ({'.': 1234.0, ',': 1.234}, {',': 1.5}, {})
    """
    if isinstance(cell, float) or (isinstance(cell, str) and cell.isdecimal()):
        return dict.fromkeys(_PATTERNS, float(cell))
    values = {}
    for decimal, pattern in _PATTERNS.items():
        if isinstance(cell, str) and (match := pattern.fullmatch(cell)):
            digits = match["number"].replace(match["separator"] or " ", "").replace(decimal, ".")
            values[decimal] = float(digits) / (100 if match["percent"] else 1)
    return values


def holds_numbers(column: Column) -> bool:
    """Tell a column of numbers, perhaps with faults or gaps, from one of text."""
    present = [index for index, cell in enumerate(column.cells) if not is_missing(cell)]
    text = [index for index in present if not readings(column.cells[index])]
    if 2 * len(text) <= len(present):
        return True
    if len(text) < len(present) or all(_STARTS_AS_NUMBER.match(str(column.cells[i])) for i in text):
        warn(
            column.describe(
                text[0],
                "is not a number, nor is most of the column, so the column is left out. "
                "Text that stands for no value can be listed in missing=.",
            )
        )
    return False


@dataclass(frozen=True)
class NumberReader:
    """Reads the columns of one table, taking the decimal mark from evidence where it must.

    `neighbours` are all the table's columns. `decimal` is the user's choice, if any.
    """

    neighbours: Sequence[Column]
    decimal: str | None = None
    comma_separated: bool = False

    def read(self, column: Column) -> NDArray[np.float64]:
        """Return the column's values, with NaN for those that are missing."""
        options = [readings(cell) for cell in column.cells]
        decimal = self.decimal or self._decimal_mark(column, options)
        values = np.full(len(options), np.nan)
        for index, option in enumerate(options):
            if decimal in option and math.isfinite(option[decimal]):
                values[index] = option[decimal]
            elif option and decimal not in option:
                raise column.error(index, f"is not a number with decimal={decimal!r}.")
            elif not is_missing(column.cells[index]):
                raise column.error(
                    index,
                    "is not a finite number. Correct it or, if it stands for no value, "
                    f"pass missing=[{column.quote(index)}].",
                )
        return values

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
        doubtful = [index for index, option in enumerate(options) if len(set(option.values())) > 1]
        if not doubtful:
            return "."
        marks = {mark for other in self.neighbours for mark in _proofs(map(readings, other.cells))}
        if len(marks) == 1:
            return marks.pop()
        # Between commas a point is a decimal point, unless the column runs 870, 990, 1.120.
        if self.comma_separated and all(
            "." in str(cell) or option["."] == 0
            for cell, option in zip(column.cells, options, strict=True)
            if option
        ):
            return "."
        option = options[doubtful[0]]
        raise column.error(
            doubtful[0],
            "could have a decimal mark or a thousands separator. "
            f"Pass decimal='.' to read {option['.']:g}, or decimal=',' to read {option[',']:g}.",
        )


def _proofs(options: Iterable[dict[str, float]]) -> dict[str, int]:
    """Map each decimal mark to the first cell that is a number with that mark alone."""
    proofs: dict[str, int] = {}
    for index, option in enumerate(options):
        if len(option) == 1:
            proofs.setdefault(next(iter(option)), index)
    return proofs

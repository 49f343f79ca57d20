"""Cells, rows and columns of a table, which remember where they came from."""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from typing import NamedTuple, Self

from episim._errors import EpisimError

Cell = str | float | datetime | None

_PLAIN_CHARACTERS: dict[int, str | None] = {
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width ASCII
    **dict.fromkeys(map(ord, "−‐‑–—"), "-"),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")),  # invisible
    ord("’"): "'",
}
_SIGNS_AS_WORDS = str.maketrans({"%": " percent ", "+": " plus ", "<": " under ", ">": " over "})
_ASCII_NON_ALPHANUMERIC = re.compile(r"[\x00-/:-@\[-`{-\x7f]+")
_MISSING = re.compile(
    r"n[./]?[ad]\.?|nan|nat|<na>|null|none|missing|unknown|not (available|reported)|no data"
    r"|-+|\.+|…|\?|:|#(n/a|nv|[a-z/0]+[!?])",  # the last are spreadsheet errors, as in #DIV/0!
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A row as it was saved. `place` locates it for the user, as in "line 7"."""

    place: str
    cells: list[Cell]

    def cell(self, position: int) -> Cell:
        """Return one cell, allowing for programs that leave off the empty end of a row."""
        return self.cells[position] if position < len(self.cells) else None


@dataclass(frozen=True)
class Column:
    """The cells under one header, each with its place in `source`."""

    source: str
    name: str
    cells: list[Cell]
    places: list[str]

    def select(self, keep: list[bool]) -> Self:
        """Return the column with only the marked rows."""
        cells, places = list(compress(self.cells, keep)), list(compress(self.places, keep))
        return replace(self, cells=cells, places=places)

    def quote(self, index: int) -> str:
        """Show a cell as the user would recognise it."""
        cell = self.cells[index]
        return "an empty cell" if cell is None else repr(as_text(cell))

    def describe(self, index: int, problem: str) -> str:
        """Say where a cell is and what it holds, followed by `problem`."""
        column = f", column {self.name!r}" if self.name else ""
        return f"{self.source}, {self.places[index]}{column}: {self.quote(index)} {problem}"

    def error(self, index: int, problem: str) -> EpisimError:
        """Build the error that refuses a cell."""
        return EpisimError(self.describe(index, problem))


def tidy(text: str) -> str | None:
    """Remove the differences that a reader would not see. Blank text gives None."""
    if not text.isascii():
        # Not NFKC, which would turn a footnote mark such as ² into a digit.
        text = unicodedata.normalize("NFC", text).translate(_PLAIN_CHARACTERS)
    return " ".join(text.split()) or None


def as_text(cell: Cell) -> str:
    """Write a cell as text, with whole numbers and midnights in their short form."""
    if isinstance(cell, str):
        return cell
    return "" if cell is None else str(cell).removesuffix(".0").removesuffix(" 00:00:00")


def variable_name(header: Cell) -> str:
    """Turn a header into a lower-case name that netCDF accepts.

    >>> variable_name(" In Bed "), variable_name("Cases/100k"), variable_name("Age 65+")
    ('in_bed', 'cases_100k', 'age_65_plus')
    """
    words = (tidy(as_text(header)) or "").lower().translate(_SIGNS_AS_WORDS)
    return _ASCII_NON_ALPHANUMERIC.sub("_", words).strip("_")


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or holds one of the usual marks for no value."""
    return cell is None or (isinstance(cell, str) and _MISSING.fullmatch(cell) is not None)

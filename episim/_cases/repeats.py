"""Rows that share a time: what tells them apart, and how they are merged."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from episim._cases import headers
from episim._cases.cells import Column, as_text
from episim._cases.dates import holds_dates
from episim._cases.numbers import readings
from episim._cases.selection import Selection, list_values, match_key
from episim._cases.time_column import holds_seasons
from episim._errors import warn

Duplicates = Literal["error", "sum", "mean", "first", "last"]

_COLUMNS_IN_A_MESSAGE = 6
_TOTAL = re.compile(
    r"(grand )?total|all( .+)?|overall|both( sexes)?|national|world|00\+|(ins)?gesamt|alle",
    re.IGNORECASE,
)


class _Key(NamedTuple):
    """A column that may tell rows apart: its distinct labels, and each row's position in them."""

    name: str
    labels: list[str]
    codes: NDArray[np.intp]

    @classmethod
    def of(cls, column: Column) -> "_Key":
        distinct, positions = column.distinct()
        codes, _ = pd.factorize(np.array(list(map(match_key, distinct.cells)), dtype=object))
        firsts = np.unique(codes, return_index=True)[1]
        return cls(column.name, [as_text(distinct.cells[i]) for i in firsts], codes[positions])

    def divides(self, groups: NDArray[np.intp], rows: NDArray[np.bool_] | slice) -> bool:
        """Tell whether any group has several labels among these rows."""
        pairs = groups[rows] * len(self.labels) + self.codes[rows]
        return len(pd.unique(pairs)) > len(pd.unique(groups[rows]))

    @property
    def total(self) -> str | None:
        """The label that stands for all the others, if there is one."""
        return next(filter(_TOTAL.fullmatch, self.labels), None)


class Repeats:
    """The rows of a table in which some times occur more than once.

    `labels` are its columns of text and codes, and `series` its columns of numbers.
    """

    def __init__(
        self, times: ArrayLike, labels: Sequence[Column], series: Sequence[Column] = ()
    ) -> None:
        self.times = pd.factorize(np.asarray(times))[0]
        self.series = series
        # A second date, such as the end of the period, names a series only if it dates a release.
        labels = [c for c in labels if not _holds_days(c) or headers.is_publication_date(c.name)]
        keys = [_Key.of(column) for column in labels if not headers.is_coordinate(column.name)]
        self.record_number = next(
            (k.name for k in keys if headers.is_record_number(k.name) and self._is_unique(k)), None
        )
        keys = [key for key in keys if key.divides(self.times, slice(None))]
        # A column that is different in every row, such as a note, names no series.
        one_time = self.times.max() == 0
        keys = [k for k in keys if one_time or headers.is_place(k.name) or not self._is_unique(k)]
        self.keys = sorted(keys, key=_preference)

    def advice(self, selection: Selection, count: str | None = None) -> str:
        """Name the columns that tell the rows apart, and the arguments that settle it.

        `count` is the period by which the rows could be counted, if they are cases.
        """
        counting = f"If each row is one case, count the rows with count={count!r}."
        if count and (self.record_number or not self.series):
            return f"{counting} {self.advice(selection)}"
        keys = self.keys
        choices = self._choose(keys)
        if choices is None:
            numeric = self._numeric_keys()
            choices = self._choose(keys + numeric)
            keys = keys + [key for key in numeric if key.name in (choices or {})]
        sentences = [_differences(keys)] if keys else []
        if choices is not None:
            sentences.append(f"Choose one series, as in {selection.extended(choices)}.")
            sentences += _country_advice(keys, choices, selection)
        has_totals = any(key.total for key in keys) or (bool(keys) and self._adds_up_to_a_row())
        if has_totals:
            sentences.append("Some rows seem to be totals of others, so do not add them up.")
        if choices is None:
            sentences.append("To merge rows, pass duplicates='sum', 'mean', 'first' or 'last'.")
        elif not has_totals:
            sentences.append("If no row is a total of others, duplicates='sum' adds them up.")
        if count and choices is None:
            sentences.append(counting)
        return " ".join(sentences)

    def check_sum(
        self, frame: pd.DataFrame, source: str, selection: Selection, count: str | None = None
    ) -> None:
        """Warn if adding the rows of `frame` is likely to give a wrong total."""
        choices = self._choose(self.keys)
        mend = f"as in {selection.extended(choices)}" if choices else "with select="
        total = next((key for key in self.keys if key.total), None)
        if total is not None:
            warn(
                f"{source}: the sum includes the rows whose {total.name} is {total.total!r}, so "
                f"it may count cases twice. Choose the rows to keep, {mend}."
            )
        elif self.keys and any(_holds_own_total(frame[name]) for name in frame):
            warn(
                f"{source}: at each time one row equals the sum of the others, so adding them "
                f"may count cases twice. Choose the rows to keep, {mend}."
            )
        elif count and self.record_number and not any(map(headers.is_count, frame)):
            warn(
                f"{source}: each row has its own {self.record_number!r}, as in a line list. To "
                f"count the rows, pass count={count!r} in place of duplicates=."
            )

    def _adds_up_to_a_row(self) -> bool:
        """Look for totals among the first series, before their decimal mark is settled."""
        for column in self.series[:3]:
            distinct, positions = column.distinct()
            values = np.array([readings(cell).get(".", np.nan) for cell in distinct.cells])
            if _holds_own_total(pd.Series(values[positions], self.times)):
                return True
        return False

    def _is_unique(self, key: _Key) -> bool:
        return len(key.labels) == len(self.times)

    def _choose(self, keys: list[_Key]) -> dict[str, str] | None:
        """Pick labels that leave one row for each time, or return None if none do."""
        rows, choices = np.ones(len(self.times), dtype=bool), {}
        for key in keys:
            if not key.divides(self.times, rows):
                continue
            counts = np.bincount(key.codes[rows], minlength=len(key.labels))
            # An empty province stands for the country itself.
            totals = [c for c in np.flatnonzero(counts) if _TOTAL.fullmatch(key.labels[c] or "all")]
            code = totals[0] if totals else counts.argmax()
            choices[key.name] = key.labels[code]
            rows &= key.codes == code
        resolved = len(pd.unique(self.times[rows])) == rows.sum()
        return choices if choices and resolved else None

    def _numeric_keys(self) -> list[_Key]:
        """Find the columns of numbers that act as labels: each of their few values recurs."""
        limit = min(np.bincount(self.times).max(), len(self.times) / 2)
        keys = [_Key.of(column) for column in self.series if not headers.is_count(column.name)]
        keys = [key for key in keys if 1 < len(key.labels) <= limit]
        return keys if len(keys) < len(self.series) else []


def merge_repeats(frame: pd.DataFrame, how: Duplicates) -> pd.DataFrame:
    """Leave one row for each time."""
    if how == "first" or how == "last":
        return frame[~frame.index.duplicated(keep=how)]
    # pandas would count a missing value as zero in a sum.
    return frame.groupby(level=0).agg(how).mask(frame.isna().groupby(level=0).any())


def _holds_days(column: Column) -> bool:
    return holds_dates(column.cells[:100]) and not holds_seasons(column)


def _preference(key: _Key) -> tuple[bool, bool, bool]:
    """Order keys for a message: names before codes, and countries before their provinces."""
    is_code = headers.is_identifier(key.name)
    has_numbers = any(label.isdecimal() for label in key.labels)
    return is_code, has_numbers, not headers.country_positions([key.name])


def _differences(keys: list[_Key]) -> str:
    shown = [f"{key.name} ({list_values(key.labels)})" for key in keys[:_COLUMNS_IN_A_MESSAGE]]
    return f"The rows differ in {'; '.join(shown)}."


def _country_advice(keys: list[_Key], choices: dict[str, str], selection: Selection) -> list[str]:
    (name, label), *others = choices.items()
    if others or not label or selection.country or not headers.country_positions([name]):
        return []
    count = next(len(key.labels) for key in keys if key.name == name)
    return [f"For one of the {count} countries, country={label!r} does the same."]


def _holds_own_total(values: pd.Series) -> bool:
    """Tell whether, wherever three or more rows have cases, the largest is half of their sum."""
    groups = values[values > 0].groupby(level=0).agg(["max", "sum", "size"])
    groups = groups[groups["size"] >= 3]
    return len(groups) >= 2 and bool(np.allclose(2 * groups["max"], groups["sum"]))

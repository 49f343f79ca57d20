"""The two calendars of numbered weeks, and counts of weeks or months that pass New Year.

ISO weeks start on Monday and MMWR weeks on Sunday. In both, week 1 is the first with four days
in the new year, so they disagree on which years have a week 53.
"""

from datetime import datetime, time, timedelta

import numpy as np
from epiweeks import Week, Year
from numpy.typing import NDArray

from episim._cases.cells import Column
from episim._cases.headers import week_calendar
from episim._errors import EpisimError, warn

FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}  # as datetime.weekday counts

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # the names in epiweeks
_OTHER = {"iso": "mmwr", "mmwr": "iso"}
_WEEK = timedelta(days=7)


def first_day(year: int, week: int, calendar: str) -> datetime:
    """Date a week, or raise ValueError if the year has no such week.

    >>> first_day(2015, 1, "iso").date(), first_day(2015, 1, "mmwr").date()
    (datetime.date(2014, 12, 29), datetime.date(2015, 1, 4))
    """
    return datetime.combine(Week(year, week, _SYSTEMS[calendar]).startdate(), time())


def no_such_week(column: Column, index: int, year: int, week: int, calendar: str) -> EpisimError:
    """Refuse a week, and point to the other calendar if that has it."""
    problem = f"is not an {calendar.upper()} week."
    if week == 53 and _has_week_53(year, _OTHER[calendar]):
        advice = _other_calendar(column, calendar)
        return column.error(
            index, f"{problem} {year} has a week 53 in the other calendar: {advice}."
        )
    return column.error(index, f"{problem} Correct it, or give each week's first day as a date.")


def check_week_sequence(column: Column, starts: list[datetime], calendar: str) -> None:
    """Warn of signs that weeks were dated wrongly. `starts` are distinct, in the table's order."""
    weeks = [Week.fromdate(start.date(), _SYSTEMS[calendar]).weektuple() for start in starts]
    present = set(starts)
    for index, (year, week) in enumerate(weeks):
        if week < 52:
            continue
        skips_a_week = starts[index] + _WEEK not in present and (year + 1, 1) in weeks
        if week == 52 and skips_a_week and _has_week_53(year, calendar):
            _warn_of_absent_week_53(column, index, year, calendar)
        if weeks[index + 1 : index + 2] == [(year, 1)]:
            warn(
                column.describe(
                    index + 1,
                    f"follows week {week}, but has the same year, so it was put at the start of "
                    f"{year}. If it belongs after New Year, correct its year.",
                )
            )


def _warn_of_absent_week_53(column: Column, index: int, year: int, calendar: str) -> None:
    if _has_week_53(year, _OTHER[calendar]):
        return  # a gap in either calendar
    warn(
        column.describe(
            index,
            f"is the table's last week of {year}, so {calendar.upper()} week 53 is absent. The "
            f"other calendar has no such week: {_other_calendar(column, calendar)}. If the week "
            "is really missing, add a row for it with no value.",
        )
    )


def _has_week_53(year: int, calendar: str) -> bool:
    return 1 < year < 9999 and Year(year, _SYSTEMS[calendar]).totalweeks() == 53


def _other_calendar(column: Column, calendar: str) -> str:
    other = _OTHER[calendar]
    if week_calendar(column.name):
        return f"if these are {other.upper()} weeks, correct the header"
    return f"if these are {other.upper()} weeks, pass weeks={other!r}"


def count_past_new_year(
    column: Column, numbers: NDArray[np.float64], unit: str
) -> NDArray[np.float64]:
    """Turn weeks 51, 52, 1, 2 into 51, 52, 53, 54, and months likewise.

    `numbers` are distinct, in the table's order, which may also run backwards.
    """
    length = 12 if unit == "month" else max(52, min(53, numbers.max()))
    if numbers.max() > length or np.any(numbers % 1):
        return numbers
    gap_at_new_year = numbers.min() + length - numbers.max()
    first = _first_before_new_year(numbers) if np.ptp(numbers) > length / 2 else None
    if first is not None and numbers.min() >= 1 and gap_at_new_year <= length / 4:
        return np.where(numbers < first, numbers + length, numbers)
    # A sorted table hides New Year, and leaves a hole where the summer would be.
    ascending = np.sort(numbers)
    gaps = np.diff(ascending)
    has_hole = len(gaps) > 0 and gaps.max() > max(length / 4, 2 * np.median(gaps))
    if first is not None or (has_hole and gap_at_new_year <= 2):
        after_hole = ascending[gaps.argmax() + 1] if first is None else first
        warn(
            column.describe(
                int(np.argmax(numbers == after_hole)),
                f"was put after {unit} {numbers.min():g} of the same year. If it comes before "
                "New Year and the lower numbers after, add a column 'year'.",
            )
        )
    return numbers


def _first_before_new_year(numbers: NDArray[np.float64]) -> float | None:
    """Return the earliest number, if they rise but for one fall to below where they began."""
    if np.all(np.diff(numbers) >= 0):
        return None
    for in_order in (numbers, numbers[::-1]):
        if np.sum(np.diff(in_order) < 0) == 1 and in_order[-1] < in_order[0]:
            return float(in_order[0])
    return None

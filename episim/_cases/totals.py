"""Rows that are totals of other rows, known by their names or by their sums."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

TOTAL = re.compile(
    r"(grand )?total|all( .+)?|overall|both( sexes)?|national|world|00\+|(ins)?gesamt|alle"
    r"|tot|totale|totaal|tou(s|tes)([ _].+)?|ensemble|tod[oa]s|tutti|ambos( sexos)?",
    re.IGNORECASE,
)
# Groups of countries. Our World in Data has codes of this form for a few single places too.
SUBTOTAL = re.compile(
    r"sub-?total|eu ?/ ?eea.*|eu-?2[78].*|european union.*"
    r"|owid_(afr|asi|eur|eun|nam|oce|sam|wrl|hic|umc|lmc|lic)",
    re.IGNORECASE,
)
_UNKNOWN_SHARE = 0.1  # how far a total may exceed its parts, by cases of unknown age or place
_SUBTOTALS_TRIED = 60
_SETS_TRIED = 200  # for each subtotal
_TIMES_TRIED = 100


def totals_among(labels: list[str], tables: list[pd.DataFrame]) -> tuple[list[int], list[int]]:
    """Return the labels that are totals, and those to keep, by their positions in `labels`.

    Each table is one series, with a row for each label and a column for each time.
    """
    codes = list(tables[0].index)
    if named := [code for code in codes if TOTAL.fullmatch(labels[code])]:
        return named, named[:1]
    if whole := [code for table in tables for code in _total_of_the_rest(table)]:
        return whole[:1], whole[:1]
    subtotals = {code for code in codes if SUBTOTAL.fullmatch(labels[code])}
    if len(subtotals) == len(codes):
        subtotals = set()  # continents without their countries
    subtotals = subtotals or set(_subtotals(tables[0]))  # a slow search, so in one series only
    parts = [code for code in codes if code not in subtotals]
    if not subtotals or not parts:
        return [], codes
    return sorted(subtotals), parts


def _total_of_the_rest(table: pd.DataFrame) -> list[int]:
    """Find the row, if any, that is the sum of all the others or a little more."""
    # Sizes are compared where the row is present, since a total may be absent at some times.
    shares = table.sum(axis=1) / (table.notna().astype(float) @ table.sum())
    for code in shares.index[shares.between(0.49, 0.55)]:
        others = table.drop(code).loc[:, table.loc[code].notna()]
        total, rest = table.loc[code].dropna(), others.sum()
        informative = total[(others > 0).sum() >= 2]
        if len(informative) >= 2 and np.allclose(total, rest):
            return [code]
        # A large county is near the sum of the others now and then, but also falls below it.
        excess = (total - rest)[(total > 0) | (rest > 0)]
        is_near = (excess >= 0) & (excess <= 2 + 2 * _UNKNOWN_SHARE * rest[excess.index])
        is_small = excess.sum() <= _UNKNOWN_SHARE * rest.sum()
        if informative.nunique() >= 4 and is_near.mean() > 0.9 and is_small:
            return [code]
    return []


def _subtotals(table: pd.DataFrame) -> list[int]:
    """Find the rows that are exactly the sum of two or more others at every time."""
    table = table.loc[:, ~(table < 0).any()].fillna(0)  # corrections would upset the search
    table = table.iloc[:, :: 1 + table.shape[1] // _TIMES_TRIED]
    sizes = table.sum(axis=1)
    table = table.loc[sizes[sizes > 0].sort_values(ascending=False).index]
    counts, found = table.to_numpy(), []
    for row, total in enumerate(counts[:_SUBTOTALS_TRIED]):
        # Some set of rows adds up to a few small counts by chance, the more so among many rows.
        chance = -np.log2(np.unique(total[total >= 1])).sum() / 2
        if chance + min(len(counts), 14) > -8:
            continue
        smaller = counts[row + 1 :]
        if _is_sum_of_some(total, smaller[(smaller != total).any(axis=1)]):
            found.append(table.index[row])
    return found


def _is_sum_of_some(total: NDArray[np.float64], parts: NDArray[np.float64]) -> bool:
    """Search for parts that add up to `total`, taking the largest that fits first."""
    pending = [(total, parts)]
    for _ in range(_SETS_TRIED):
        if not pending:
            break
        rest, parts = pending.pop()
        if not rest.any():
            return True
        parts = parts[(parts <= rest).all(axis=1)]
        if len(parts) and (parts.sum(axis=0) >= rest).all():
            pending += [(rest, parts[1:]), (rest - parts[0], parts[1:])]
    return False


def holds_own_total(values: pd.Series) -> bool:
    """Tell whether, wherever three or more rows have cases, the largest is half of their sum."""
    groups = values[values > 0].groupby(level=0).agg(["max", "sum", "size"])
    groups = groups[groups["size"] >= 3]
    return len(groups) >= 2 and bool(np.allclose(2 * groups["max"], groups["sum"]))

"""Tables that cover several countries, above all the World Bank's wide download."""

import re
from itertools import compress
from typing import NamedTuple

from episim._cases.cells import Column, Row, as_text, is_missing, variable_name
from episim._cases.files import Sheet
from episim._cases.layout import HEADER_SEARCH_ROWS, Table, refuse_stray_numbers
from episim._errors import EpisimError, unknown

_COUNTRY_HEADERS = [
    "country_name",
    "country",
    "entity",
    "location",
    "country_code",
    "code",
    "iso_code",
    "iso3",
    "iso2",
]
_YEAR_HEADER = re.compile(r"([12]\d{3})(?:_yr\1)?")  # DataBank writes "2000 [YR2000]"


class WideTable(NamedTuple):
    """One country's rows, turned into columns along the years."""

    table: Table
    attrs: dict[str, dict[str, str]]
    all_series: list[Column]  # of every country, as evidence of the decimal mark


def find_wide_table(sheet: Sheet, country: str | None) -> WideTable | None:
    """Pick a country from a sheet with a column for each year. Other layouts give None."""
    for start, header in enumerate(sheet.rows[:HEADER_SEARCH_ROWS]):
        names = [variable_name(cell) for cell in header.cells]
        years = {i: m[1] for i, name in enumerate(names) if (m := _YEAR_HEADER.fullmatch(name))}
        keys = [names.index(name) for name in _COUNTRY_HEADERS if name in names]
        # One year beside "Country" is more likely a detail in a title.
        if keys and len(years) > (0 if "country_code" in names else 1):
            rows = [row for row in sheet.rows[start + 1 :] if any(map(row.cell, keys))]
            if not rows:
                raise EpisimError(f"{sheet.source} has no rows below the header on {header.place}.")
            labels = [[as_text(row.cell(key)) for row in rows] for key in keys]
            chosen = list(compress(rows, _match_country(labels, country, sheet.source)))
            table, attrs = _transpose(sheet.source, header, chosen, years, keys[0])
            return WideTable(table, attrs, [_series(sheet.source, "", row, years) for row in rows])
    return None


def select_country(table: Table, country: str) -> Table:
    """Keep one country's rows of a table that has a row for each country and time."""
    source, by_name = table.columns[0].source, {column.name: column for column in table.columns}
    labels = [list(map(as_text, by_name[n].cells)) for n in _COUNTRY_HEADERS if n in by_name]
    if not labels:
        raise EpisimError(f"country={country!r} was given, but {source} has no country column.")
    keep = _match_country(labels, country, source)
    columns = [column.select(keep) for column in table.columns]
    return Table(columns, columns[0] if table.row_labels else None)


def has_several_countries(table: Table) -> bool:
    """Tell whether `country` would narrow the table."""
    return any(c.name in _COUNTRY_HEADERS and len(set(c.cells)) > 1 for c in table.columns)


def _match_country(labels: list[list[str]], country: str | None, source: str) -> list[bool]:
    """Mark the rows of `country`. `labels` are the columns of names and codes, names first."""
    names = [name for name in dict.fromkeys(labels[0]) if name]
    if country is None:
        if len(names) > 1:
            raise EpisimError(
                f"{source} has rows for {len(names)} countries. Choose one by name or code, "
                f"as in country={names[0]!r}."
            )
        return [True] * len(labels[0])
    wanted = variable_name(country)
    for column in labels:
        spellings = {label for label in set(column) if label and variable_name(label) == wanted}
        if spellings:
            return [label in spellings for label in column]
    # The World Bank's "Korea, Rep." and "Egypt, Arab Rep." are too far off for a fuzzy match.
    partial = [name for name in names if wanted in variable_name(name)]
    raise unknown("country", country, partial or names, f"in {source}")


def _series(source: str, name: str, row: Row, years: dict[int, str]) -> Column:
    places = [f"{row.place}, year {year}" for year in years.values()]
    return Column(source, name, [row.cell(position) for position in years], places)


def _transpose(
    source: str, header: Row, rows: list[Row], years: dict[int, str], key: int
) -> tuple[Table, dict[str, dict[str, str]]]:
    country, names = as_text(rows[0].cell(key)), [variable_name(cell) for cell in header.cells]
    series: dict[str, Column] = {}
    attrs = {}
    for row in rows:
        refuse_stray_numbers(source, header, row, start=min(years))
        details = dict(zip(names, map(as_text, row.cells), strict=False))
        title = details.get("indicator_name") or details.get("series_name", "")
        code = details.get("indicator_code") or details.get("series_code", "")
        # Under one name, the Datasets from two downloads multiply directly.
        name = variable_name(code or title) if len(rows) > 1 else "value"
        if not name or name in series:
            raise EpisimError(
                f"{source}, {row.place}: {country!r} has several rows, and no indicator tells "
                "them apart. Keep one of them."
            )
        series[name] = _series(source, name, row, years)
        described = {"long_name": title, "indicator": code, "country": country}
        attrs[name] = {attribute: text for attribute, text in described.items() if text}
    filled = [
        int(year)
        for position, year in years.items()
        for r in rows
        if not is_missing(r.cell(position))
    ]
    if not filled:
        raise EpisimError(f"{source}, {rows[0].place}: {country!r} has no value in any year.")
    # Every download has columns from 1960 on, whenever its own series begins.
    keep = [min(filled) <= int(year) <= max(filled) for year in years.values()]
    time = Column(source, "year", list(years.values()), [header.place] * len(years))
    columns = [column.select(keep) for column in (time, *series.values())]
    return Table(columns), attrs

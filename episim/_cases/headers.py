"""What a header says about its column. Every function takes a name from `variable_name`.

Underscores are optional in the patterns, because `weekEnding` and `WEEKENDING` lose theirs.
"""

import re

UNITS = ("day", "week", "month", "year")
WEEK_WORDS = "week|wk|kw|ew|w|woche|semaine|semana|settimana|se"  # before a number, as in "KW 3"

_TIME_WORDS = {
    word: kind
    for kind, words in {
        "date": "date dates datetime timestamp datum fecha data",
        "time": "time times t period zeit temps tiempo time_value",
        "day": "day days jour tag día dia",
        "week": "week weeks wk wks yw semaine woche kw mw semana settimana",
        "month": "month months mois monat mes mês",
        "year": "year years yr année annee jahr año ano anno",
    }.items()
    for word in words.split()
}
_CALENDAR = r"iso|mmwr|current_mmwr|cdc|epi|[eé]pid[eé]mi[a-zó]+|calendar|kalender"
_BEFORE_TIME = rf"{_CALENDAR}|report|reporting|melde|surveillance|onset|study|year|time|time_in"
_AFTER_TIME = rf"{_CALENDAR}|number|num|no|nr|index|date|start|starting|end|ending|ended"
_TIME_NAME = re.compile(
    rf"(?:(?:{_BEFORE_TIME})_?){{0,2}}(?P<word>{'|'.join(_TIME_WORDS)})"
    rf"(?:(?:_?(?:{_AFTER_TIME}|beginning|commencing)){{1,2}}|_(?:since|after|of)_.+)?"
)
_MENTIONS_WEEK = re.compile(r"week(?!day|ly)|(?<![a-z])wk|woche(?!ntag)|semaine|semana")
_END = re.compile(
    r"(week|wk|month|quarter|year|period|date)_?end(ing|ed|s)?(_|$|date)"
    r"|(^|_)end(ing)?_?(of_?)?(date|week|month|period)|^w_e(_|$)|^ending$"
)
_START = re.compile(r"start|beginning|commencing")
_PUBLICATION = re.compile(r"release|as_?of|update|publi|extract|issue|datenstand")

_COUNTRY = re.compile(
    r"(reporting_?)?countr(y|ies)"
    r"(_?(and|or|name|code|region|areas?|territory|territories|iso[23]?|id|exp))*"
)
# Columns that may hold countries, those with names first.
_OTHER_COUNTRY_HEADERS = (
    *("entity", "locationname", "location", "nation", "pays", "land", "país", "pais"),
    *("code", "isocode", "iso3", "iso2", "iso3code", "iso2code", "geoid", "geocode"),
)
_PLACES = (
    "country|nation|state|province|region|county|district|municipality|city|area|location|geo"
    "|geography|admin[0-2]|bundesland|landkreis|kreis|regione|provincia|municipio|departement|dep"
)
_PLACE = re.compile(rf"({_PLACES})(_?(name|value|state))?|entity")
_GROUP = re.compile(r"age(_?(group|band|range|class))?|altersgruppe|sex|gender|stratum")
_RECORDS = "case|patient|person|record|object|row|subject|sample"
_RECORD_NUMBER = re.compile(rf"(({_RECORDS})_?)?u?id|(patient|record|row)_?(no|number)|case_no")
_IDENTIFIER = re.compile(
    r"(.+_)?(u?id|geoid|iso|zip|ags|ibge)|.*(code|fips|snomed|taxonid)|(code|iso|nuts)_?\d"
    rf"|({_PLACES}|site|hospital)_?(id|iso)|(id|cod|code|codice|c[oó]digo)_?({_PLACES})"
    r"|sort_?order|issue"
)
_COORDINATE = re.compile(r"lat|latitude|lon|long|lng|longitude")
_COUNT = re.compile(r"(^|_)(cases|count|counts|n|value)($|_)|^anzahl|^fallzahl")
_NOT_A_TOTAL = re.compile(r"(^|_)(new|daily|pop)|(^|_)(rate|percent)($|_)")


def time_kind(name: str) -> str | None:
    """Say which time a header names: "date", "time", a unit such as "week", or none.

    >>> time_kind("epiweek"), time_kind("mmwr_year"), time_kind("cases_per_week")
    ('week', 'year', None)
    """
    match = _TIME_NAME.fullmatch(name)
    if match is None or name == "weekend":
        return None
    return _TIME_WORDS[match["word"]]


def kind_of_time_column(name: str) -> str | None:
    """Like `time_kind`, for a column known to be the time: any mention of weeks then counts."""
    mentions_week = _MENTIONS_WEEK.search(name) or may_be_epi_week(name)
    return time_kind(name) or ("week" if mentions_week else None)


def may_be_epi_week(name: str) -> bool:
    """Spot SE, the "semana epidemiológica". It also stands for a standard error, and for Sweden."""
    return name == "se"


def is_quarter(name: str) -> bool:
    """Tell whether the header names the quarter of a calendar year."""
    return name in ("quarter", "qtr", "quartal", "trimestre")


def week_calendar(name: str) -> str | None:
    """Return "mmwr" or "iso" if the header says how weeks are numbered."""
    if "mmwr" in name or "cdc" in name:
        return "mmwr"
    return "iso" if re.search(r"(?<![a-z])iso", name) else None


def suggests_mmwr(name: str) -> bool:
    """Spot the wording of agencies that mostly use MMWR weeks, such as the CDC's FluView."""
    return bool(re.search(r"mmwr|(?<![a-z])epi_?(week|wk|year)|epidemiol|weighted_ili", name))


def says_end(name: str) -> bool:
    """Tell whether the dates are the last days of their periods, as in "week ending"."""
    return bool(_END.search(name))


def says_start(name: str) -> bool:
    """Tell whether the dates are the first days of their periods."""
    return bool(_START.search(name))


def is_publication_date(name: str) -> bool:
    """Spot the date on which figures were released, which is seldom the time of the cases."""
    return bool(_PUBLICATION.search(name))


def is_birth_date(name: str) -> bool:
    """Spot a patient's date of birth."""
    return "birth" in name or name == "dob"


def country_positions(names: list[str]) -> list[int]:
    """Find the columns that may name a country, the likeliest first."""
    plain = [name.replace("_", "") for name in names]
    named = [position for position, name in enumerate(names) if _COUNTRY.fullmatch(name)]
    named.sort(key=lambda position: bool(re.search("code|iso|id", names[position])))
    return named + [plain.index(name) for name in _OTHER_COUNTRY_HEADERS if name in plain]


def is_place(name: str) -> bool:
    """Tell whether the header is a kind of place, such as "state"."""
    return bool(_PLACE.fullmatch(name) or _COUNTRY.fullmatch(name))


def is_group(name: str) -> bool:
    """Tell whether the header is a usual way to divide a population: place, age or sex."""
    return is_place(name) or bool(_GROUP.fullmatch(name))


def is_record_number(name: str) -> bool:
    """Tell whether the column numbers the rows or the patients."""
    return bool(_RECORD_NUMBER.fullmatch(name))


def is_identifier(name: str) -> bool:
    """Tell whether the column holds codes or identifiers."""
    return is_record_number(name) or bool(_IDENTIFIER.fullmatch(name))


def is_coordinate(name: str) -> bool:
    """Tell whether the column is a latitude or a longitude."""
    return bool(_COORDINATE.fullmatch(name))


def is_count(name: str) -> bool:
    """Tell whether the header says that each row stands for a number of cases."""
    return bool(_COUNT.search(name))


def rules_out_running_total(name: str) -> bool:
    """Spot new cases, rates, populations and times."""
    return not re.search("cum|total", name) and bool(_NOT_A_TOTAL.search(name) or time_kind(name))

"""Time axes as agencies publish them: packed weeks, release stamps, quarters and wide tables."""

import pandas as pd
import pytest
from table_support import dates, offered, read, refusal, saved, values, warned

import episim as es

NEW_YEAR = ["2020-12-21", "2020-12-28", "2021-01-04"]


def table(header, *labels):
    return f"{header},cases\n" + "".join(f"{label},{n}\n" for n, label in enumerate(labels, 5))


@pytest.mark.parametrize("header", ["KW", "Meldewoche", "semaine"])
def test_packed_weeks_are_read_under_a_week_header(header):
    assert dates(read(table(header, 202052, 202053, 202101))) == NEW_YEAR


@pytest.mark.parametrize("header", ["SE", "semana epidemiológica"])
def test_epidemiological_weeks_ask_for_their_calendar(header):
    content = table(header, 202052, 202053, 202101)
    cases, message = warned(content)
    assert dates(cases) == NEW_YEAR
    cases = read(content, time=header, **offered(message, "weeks"))
    assert dates(cases) == ["2020-12-20", "2020-12-27", "2021-01-03"]


def test_se_is_joined_to_its_year_only_when_named():
    content = table("ano,SE", "2020,52", "2020,53", "2021,1")
    assert dates(read(content, time="SE", weeks="iso")) == NEW_YEAR
    assert values(read(table("year,SE", "2020,2", "2021,3")), "se") == [2, 3]


@pytest.mark.parametrize("header", ["sem_not", "period", "t", "year", "day"])
@pytest.mark.parametrize("mark", ["", "."])
def test_packed_periods_under_any_header_are_refused_with_a_mend(header, mark):
    weeks = table(header, f"2020{mark}52", f"2020{mark}53", f"2021{mark}01")
    mend = offered(refusal(weeks, time=header), "weeks")
    assert dates(read(weeks, time=header, **mend)) == NEW_YEAR
    months = table(header, f"2020{mark}11", f"2020{mark}12", f"2021{mark}01")
    mend = offered(refusal(months, time=header), "date_format")
    assert dates(read(months, time=header, **mend)) == ["2020-11-01", "2020-12-01", "2021-01-01"]


def test_dotted_periods_of_one_year_are_warned_of_and_october_keeps_its_zero():
    content = table("t", 2020.09, 2020.1, 2020.11)
    mend = offered(warned(content)[1], "date_format")
    assert dates(read(content, **mend)) == ["2020-09-01", "2020-10-01", "2020-11-01"]


def test_fractions_of_years_stay_numbers():
    assert read(table("t", 2020.25, 2020.5, 2021.25))["time"].attrs["resolution"] == "number"


@pytest.mark.parametrize("stamp", ["DateModified", "versao_modelo", "date"])
def test_a_date_that_every_row_shares_gives_way(stamp):
    years = pd.DataFrame({"Period": [2010, 2011], "cases": [5, 9], stamp: "2023-07-13"})
    assert dates(es.read_cases(years, duplicates="sum")) == ["2010", "2011"]
    days = pd.DataFrame({"data_iniSE": NEW_YEAR, "cases": [5, 9, 14], stamp: "2023-07-13"})
    assert dates(es.read_cases(days)) == NEW_YEAR


@pytest.mark.parametrize("stamp", ["DateModified", "released", "date"])
def test_a_lone_stamp_is_refused_with_time_first(stamp):
    content = table(f"{stamp},TimeDim", "2023-07-13,2010", "2023-07-13,2011")
    assert dates(read(content, **offered(refusal(content), "time"))) == ["2010", "2011"]
    assert values(read(content, time=stamp, duplicates="sum")) == [11]


def test_one_date_with_a_row_for_each_place_is_still_the_time():
    rows = ("2021-03-01,Lornia,2020-02-01", "2021-03-01,Eastmoor,2020-03-01")
    cases = read(table("date,region,first_case", *rows), duplicates="sum")
    assert (dates(cases), values(cases)) == (["2021-03-01"], [11])
    content = table("Stichtag,Klinik", "2021-03-01,Nord", "2021-03-01,West")
    assert values(read(content, duplicates="sum")) == [11]


@pytest.mark.parametrize(
    "labels",
    ["2020_52,2020_53,2021_1", "2020-S52,2020-S53,2021-S01", "2020-KW52,2020-KW53,2021-KW1"],
)
def test_other_spellings_of_weeks_run_across_or_down(labels):
    cases = read(f"Age,{labels}\nall,5,9,14\n90+,1,2,3\n", select={"age": "all"})
    assert (dates(cases), values(cases, "value")) == (NEW_YEAR, [5, 9, 14])
    assert dates(read(table("semaine", *labels.split(",")))) == NEW_YEAR


@pytest.mark.parametrize("word", ["Semana 0", "KW ", "Semaine ", "SE ", "week_"])
def test_numbered_weeks_run_across_in_other_languages(word):
    cases = read(f"Region,{word}1,{word}2,Total\nN,5,9,14\nS,1,2,3\n", select={"region": "N"})
    assert (dates(cases), values(cases, "value")) == (["1.0", "2.0"], [5, 9])
    assert cases["time"].attrs["units"] == "week"


def test_underscores_that_may_be_months_or_seasons_are_not_taken_for_weeks():
    content = "Region,2020_11,2020_12\nN,5,9\n"
    mend = offered(refusal(content), "date_format")
    assert dates(read(content, **mend)) == ["2020-11-01", "2020-12-01"]
    assert "season" in refusal("Region,2019_20,2020_21\nN,5,9\n")
    assert values(read("week,2019_20,2020_21\n1,5,9\n2,6,7\n"), "2019_20") == [5, 6]


def test_french_weeks_need_no_header_and_give_way_to_dates():
    cases = read("sem,cases\n2020-S52,5\n2020-S53,NA\n2021-S01,14\n")
    assert (dates(cases), values(cases)) == (NEW_YEAR, [5, None, 14])
    content = table("onset,sem", "2020-12-22,2020-S52", "2020-12-29,2020-S53")
    assert dates(read(content)) == ["2020-12-22", "2020-12-29"]


def test_half_years_are_not_taken_for_weeks():
    assert "half-year" in refusal(table("period", "2020-S1", "2020-S2", "2021-S1"))


@pytest.mark.parametrize(
    "content",
    [
        table("Year,Quarter", "2019,3", "2019,4", "2020,1"),
        table("Year,Quarter", "2019,Q3", "2019,Q4", "2020,Q1"),
        table("Year,Quarter", "2019,2019Q3", "2019,2019Q4", "2020,2020Q1"),
        table("Quarter", "2019 Q3", "2019 Q4", "2020 Q1"),
        table("date", "2019-Q3", "2019-Q4", "2020-Q1"),
        table("Quarter", "Q3 2019", "Q4 2019", "Q1 2020"),
        "Region,2019 Q3,2019 Q4,2020 Q1\nN,5,6,7\n",
    ],
)
def test_a_quarter_is_dated_by_its_first_day(content):
    cases = read(content)
    assert dates(cases) == ["2019-07-01", "2019-10-01", "2020-01-01"]
    assert cases["time"].attrs["resolution"] == "month"


def test_quarters_give_way_to_months_and_to_a_named_year():
    months = table("year,month,quarter", "2019,1,2019 Q1", "2019,2,2019 Q1")
    assert dates(read(months)) == ["2019-01-01", "2019-02-01"]
    quarters = table("year,quarter", "2019,3", "2019,4")
    assert dates(read(quarters, time="quarter")) == ["2019-07-01", "2019-10-01"]
    assert values(read(quarters, time="year", duplicates="sum")) == [11]
    assert "only a case's quarter" in refusal(quarters, count="month")


@pytest.mark.parametrize("ticks", [1, 1000])
def test_unix_times_are_read_under_a_date_header(ticks):
    content = table("date", 1614211200 * ticks, 1614297600 * ticks)
    assert dates(read(content)) == ["2021-02-25", "2021-02-26"]
    assert "UTC" in warned(table("date", 1614207600 * ticks, 1614294000 * ticks))[1]


def test_packed_hours_are_not_unix_times():
    assert "is not a date" in refusal(table("date", 2020030112, 2020030212))


@pytest.mark.parametrize("groups", [",Flu A,,Flu B,", ",Flu A,Flu A,Flu B,Flu B"])
def test_repeated_headers_take_the_names_of_their_groups(groups):
    cases = es.read_cases(
        saved(f"{groups}\nWeek,Cases,Deaths,Cases,Deaths\n1,5,1,3,0\n2,9,2,4,0\n")
    )
    assert list(cases) == ["flu_a_cases", "flu_a_deaths", "flu_b_cases", "flu_b_deaths"]
    assert values(cases, "flu_b_cases") == [3, 4]


@pytest.mark.parametrize("above", ["Influenza,,,,", ",Influenza,,,", ",,Flu A,,Flu B"])
def test_a_title_does_not_tell_repeated_headers_apart(above):
    assert "two columns" in refusal(f"{above}\nWeek,Cases,Deaths,Cases,Deaths\n1,5,1,3,0\n")

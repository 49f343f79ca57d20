"""Weeks, hours, line lists and running totals. Every place and number is invented."""

from datetime import date, timedelta
from itertools import accumulate

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from invented_tables import LINE_LIST, NO_WEEK_53, SEASON, WEEK_53, table
from table_support import dates, offered, read, refusal, saved, values, warned

import episim as es
from episim._cases.cases import as_cases


class TestWeeks:
    @pytest.mark.parametrize("options", [{}, {"time": "mmwr_week"}, {"weeks": "mmwr"}])
    def test_an_mmwr_header_settles_the_calendar(self, options):
        cases = read(SEASON, **options)
        assert dates(cases) == ["2022-12-18", "2022-12-25", "2023-01-01", "2023-01-08"]
        assert cases.to_pandas().to_dict("list") == {"cases": [80, 131, 150, 112]}

    def test_an_argument_may_not_contradict_the_header(self):
        message = refusal(SEASON, weeks="iso")
        assert dates(read(SEASON, **offered(message, "weeks")))[0] == "2022-12-18"

    def test_a_week_53_too_few(self):
        cases, message = warned(NO_WEEK_53)
        assert "ISO week 53 is absent" in message
        assert dates(cases)[0] == "2015-12-07"
        expected = ["2015-12-13", "2015-12-20", "2015-12-27", "2016-01-03", "2016-01-10"]
        assert dates(read(NO_WEEK_53, **offered(message, "weeks"))) == expected
        assert values(read(NO_WEEK_53 + "\n2015,53,")) == [90, 140, 210, None, 305, 280]

    def test_a_week_53_too_many(self):
        expected = ["2025-12-14", "2025-12-21", "2025-12-28", "2026-01-04", "2026-01-11"]
        assert dates(read(WEEK_53, **offered(refusal(WEEK_53), "weeks"))) == expected

    def test_iso_weeks_are_not_read_as_mmwr_in_silence(self):
        too_many, too_few = table("week", [201553, 201601]), table("week", [201452, 201501])
        assert offered(refusal(too_many, weeks="mmwr"), "weeks") == {"weeks": "iso"}
        assert offered(warned(too_few, weeks="mmwr")[1], "weeks") == {"weeks": "iso"}

    @settings(max_examples=40)
    @given(st.dates(date(1700, 1, 1), date(2100, 1, 1)), st.sampled_from(["iso", "mmwr"]))
    def test_a_week_is_dated_by_its_first_day(self, day, calendar):
        first = day - timedelta(days=(day.weekday() + (calendar == "mmwr")) % 7)
        starts = [first + timedelta(weeks=n) for n in range(60)]
        # A week belongs to the year of its fourth day.
        middles = [(start + timedelta(days=3)).timetuple() for start in starts]
        rows = [(middle.tm_year, (middle.tm_yday + 6) // 7, 1) for middle in middles]
        cases = es.read_cases(pd.DataFrame(rows, columns=["year", "wk", "n"]), weeks=calendar)
        assert dates(cases) == list(map(str, starts))

    def test_epiweeks_are_weeks_of_a_calendar_to_be_confirmed(self):
        text = table("epiweek", [f"2020-{week:02}" for week in range(1, 13)])
        cases, message = warned(text)
        assert (dates(cases)[:2], cases["time"].resolution) == (
            ["2019-12-30", "2020-01-06"],
            "week",
        )
        assert dates(read(text, **offered(message, "weeks")))[:2] == ["2019-12-29", "2020-01-05"]

    @pytest.mark.parametrize("header", ["epi_week", "epiweek", "MMWR Week", "wk", "WeekNo", "KW"])
    def test_headers_that_mean_weeks(self, header):
        for options in ({}, {"time": header}):
            time = read(table(header, [1, 2, 3]), **options)["time"]
            assert time.attrs == {"resolution": "number", "units": "week"}

    @pytest.mark.parametrize(
        ("header", "numbers", "expected"),
        [
            ("week", [48, 49, 50, 51, 52, 1, 2, 3, 4, 5], range(48, 58)),
            ("week", [52, 53, 1], [52, 53, 54]),
            ("week", [50, 2], [50, 54]),
            ("week", ["W51", "W52", "W01"], [51, 52, 53]),
            ("month", [11, 12, 1, 2], [11, 12, 13, 14]),
            ("week", range(50, 60), range(50, 60)),
        ],
    )
    def test_numbers_that_cross_new_year_keep_their_order(self, header, numbers, expected):
        cases = read(table(header, numbers))
        assert cases["time"].values.tolist() == list(expected)
        assert values(cases) == list(range(1, len(numbers) + 1))

    def test_weeks_listed_backwards_or_shuffled(self):
        assert values(read(table("week", [2, 1, 52, 51]))) == [4, 3, 2, 1]
        assert values(read(table("week", [3, 1, 2]))) == [2, 3, 1]

    def test_the_weeks_of_two_regions_are_not_two_years(self):
        text = table("region,week", [f"{region},{week}" for region in "AB" for week in (51, 52, 1)])
        assert values(read(text, duplicates="sum")) == [5, 7, 9]

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            (table("week", [1, 2, 3, 50, 51, 52]), "add a column 'year'"),
            (table("week", [30, 1, 2]), "add a column 'year'"),
            (table("year,week", ["2022,51", "2022,52", "2022,1"]), "correct its year"),
        ],
    )
    def test_a_doubtful_order_is_reported(self, text, message):
        assert message in warned(text)[1]

    def test_a_named_week_takes_its_year_only_if_it_starts_again(self):
        assert (
            dates(read(table("year,week", ["2021,52", "2022,1"]), time="week"))[0] == "2021-12-27"
        )
        assert dates(read(table("year,week", ["2021,52", "2022,53"]), time="week"))[0] == "52.0"

    @pytest.mark.parametrize("weeks", [range(5, 15), range(18, 23)])
    def test_weeks_with_a_point_read_alike_from_every_source(self, weeks):
        text = table("week", [f"2020.{week:02}" for week in weeks])
        cases, frame = read(text), pd.read_csv(saved(text))
        assert dates(cases) == [str(date.fromisocalendar(2020, week, 1)) for week in weeks]
        frame.to_excel("cases.xlsx", index=False)
        for source in (frame, "cases.xlsx", saved(frame.to_csv())):
            xr.testing.assert_identical(es.read_cases(source), cases)

    @pytest.mark.parametrize(
        ("text", "argument", "first"),
        [
            (table("week", ["2020.1", "2020.2"]), "date_format", "2019-12-30"),
            (table("week", [20209, 202010]), "date_format", "2020-02-24"),
            (table("date", ["2020-12", "2020-13"]), "weeks", "2020-03-16"),
            (table("date", [202011, 202012]), "weeks", "2020-03-09"),
            (table("date", [202011, 202012]), "date_format", "2020-11-01"),
            ("ward,202011,202012\nA,1,2", "weeks", "2020-03-09"),
        ],
    )
    def test_unclear_weeks_are_refused_with_a_mend(self, text, argument, first):
        assert dates(read(text, **offered(refusal(text), argument)))[0] == first

    def test_a_table_with_both_calendars(self):
        text = table("iso_year,iso_week,mmwr_year,mmwr_week", ["2015,2,2015,1"])
        assert "time=" in refusal(text)
        for options in ({"time": "mmwr_week"}, {"weeks": "mmwr"}):
            assert dates(read(text, **options)) == ["2015-01-04"]

    @pytest.mark.parametrize(
        ("options", "first"),
        [
            ({"date_format": "%Y/%U"}, "2020-02-02"),
            ({"date_format": "%Y/%W"}, "2020-02-03"),
            ({"date_format": "%G/%V"}, "2020-01-27"),
            ({"date_format": "%Y/%U", "weeks": "mmwr"}, "2020-01-26"),
        ],
    )
    def test_a_format_may_spell_weeks(self, options, first):
        cases = read(table("t", ["2020/05", "2020/06"]), **options)
        assert (dates(cases)[0], cases["time"].resolution, values(cases)) == (first, "week", [1, 2])

    def test_a_date_of_release_is_not_the_time(self):
        text = table(
            "release_date,issue,epiweek", ["2021-10-08,202139,202001", "2021-10-15,202140,202002"]
        )
        cases = read(text, weeks="mmwr")
        assert (dates(cases), list(cases)) == (["2019-12-29", "2020-01-05"], ["cases"])


def test_a_date_of_release_is_the_time_if_nothing_else_is():
    assert (
        dates(read(table("year,updated", ["2020,2020-01-01", "2020,2020-01-02"])))[1]
        == "2020-01-02"
    )


class TestClosingDates:
    SATURDAYS = ("2024-01-06", "2024-01-13", "2024-01-20")

    @pytest.mark.parametrize(
        "header",
        ["week_ending", "Week Ending Date", "WEEKENDINGDATE", "W/E", "PeriodEndDate", "mmwr_week"],
    )
    def test_the_dates_stay_and_are_marked(self, header):
        cases = read(table(header, self.SATURDAYS))
        assert (dates(cases), cases["time"].label) == (list(self.SATURDAYS), "end")
        cases.to_netcdf("cases.nc")
        xr.testing.assert_identical(as_cases("cases.nc"), cases)

    @pytest.mark.parametrize("header", ["date", "week_start", "attendance_date", "week"])
    def test_other_headers_mark_nothing(self, header):
        assert "label" not in read(table(header, self.SATURDAYS))["time"].attrs

    def test_dates_that_were_moved_lose_the_mark(self):
        cases = read(table("week_ending", [*self.SATURDAYS, "2024-02-03"]))
        shifted = cases.assign_coords(time=cases["time"] - pd.Timedelta(days=6))
        for moved in (shifted, cases.resample(time="MS").sum()):
            assert "label" not in as_cases(moved)["time"].attrs


class TestReportingHour:
    @pytest.mark.parametrize("hours", [(16, 16, 15, 15), (8, 21, 9, 17)])
    def test_one_report_a_day_is_a_date(self, hours):
        labels = [f"2024-03-{11 + n}T{hour:02}:00:00" for n, hour in enumerate(hours)]
        assert dates(read(table("date", labels))) == [label[:10] for label in labels]

    def test_midnight_in_another_zone(self):
        labels = ["2024-10-25T23:00Z", "2024-10-26T23:00Z", "2024-10-28T00:00Z"]
        cases, message = warned(table("date", labels))
        assert dates(cases) == ["2024-10-26", "2024-10-27", "2024-10-28"]
        assert "midnight" in message

    @pytest.mark.parametrize("hours", [(0, 6, 12, 30), (0, 36, 72, 108), (8, 92, 195)])
    def test_times_of_measurement_are_kept(self, hours):
        labels = [(pd.Timestamp("2024-03-11") + pd.Timedelta(hours=h)).isoformat() for h in hours]
        assert dates(read(table("date", labels)))[1] == labels[1]


class TestLineLists:
    @pytest.mark.parametrize("options", [{}, {"duplicates": "sum"}])
    def test_the_message_says_to_count(self, options):
        cases = read(LINE_LIST, **offered(refusal(LINE_LIST, **options), "count"))
        assert dates(cases) == ["2024-03-14", "2024-03-15", "2024-03-16", "2024-03-17"]
        assert cases.to_pandas().to_dict("list") == {"cases": [1, 0, 2, 3]}

    def test_a_sum_over_patients_is_reported(self):
        text = LINE_LIST.replace("age", "weight")
        assert values(read(text, **offered(warned(text, duplicates="sum")[1], "count"))) == [
            1,
            0,
            2,
            3,
        ]

    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            ({"count": "week"}, {"2024-03-11": 6}),
            ({"count": "week", "weeks": "mmwr"}, {"2024-03-10": 3, "2024-03-17": 3}),
            ({"count": "month"}, {"2024-03-01": 6}),
            ({"count": "month", "select": {"age": [8, 19]}}, {"2024-03-01": 2}),
        ],
    )
    def test_periods(self, options, expected):
        cases = read(LINE_LIST, **options)
        assert dict(zip(dates(cases), values(cases), strict=True)) == expected
        assert cases["time"].resolution == options["count"]

    @pytest.mark.parametrize(
        "text",
        [
            "onset\n14 Mar 2024\n16 Mar 2024\n16 Mar 2024",
            "Outbreak\nname;sex;ill\nAda;F;14.3.2024\nBo;M;16.3.2024\nCy;M;16.3.2024\nby a nurse",
            "case,seen\n#1,2024-03-14 23:10\n#2,2024-03-16 08:00\n#3,2024-03-16 09:30",
            "date_of_birth,onset\n1990-01-01,2024-03-14\n1980-01-01,2024-03-16\n,2024-03-16",
            "id,day\na,3\nb,5\nc,5.5",
        ],
    )
    def test_forms_of_line_list(self, text):
        assert values(read(text, count="day")) == [1, 0, 2]

    def test_late_onsets_keep_their_day(self):
        text = "id,onset\n1,2024-03-14 23:10\n2,2024-03-16 01:00"
        assert values(read(text, count="day")) == [1, 0, 1]

    def test_cases_without_a_date_are_reported(self):
        text = "name,sex,onset\nAda,F,2024-03-14\nBo,M,\nCy,M,tbc\nDi,F,2024-03-15\nEd,M,2024-03-15"
        assert "'tbc'" in refusal(text, count="day")
        cases, message = warned(text, count="day", missing="tbc")
        assert values(cases) == [1, 2]
        assert "2 of 5 rows have no onset" in message

    def test_rows_that_hold_counts_are_reported(self):
        text = "date,cases\n2024-03-14,3\n2024-03-14,2"
        assert values(read(text, **offered(warned(text, count="day")[1], "duplicates"))) == [5]

    def test_weeks_cannot_be_counted_by_day(self):
        text = "id,week\n1,2024-W10\n2,2024-W12"
        assert values(read(text, **offered(refusal(text, count="day"), "count"))) == [1, 0, 1]

    @pytest.mark.parametrize(
        ("text", "options", "message"),
        [
            (LINE_LIST, {"count": "hour"}, "Unknown period"),
            (LINE_LIST, {"count": "day", "cumulative": True}, "Leave out"),
            ("id,day\n1,0\n2,1e12", {"count": "day"}, "over the limit"),
        ],
    )
    def test_refusals(self, text, options, message):
        assert message in refusal(text, **options)


class TestRunningTotals:
    @settings(max_examples=40)
    @given(st.lists(st.integers(0, 10**6), max_size=20))
    def test_totals_give_back_their_counts(self, later):
        counts = [3, *later]
        frame = pd.DataFrame({"day": range(len(counts)), "cases": accumulate(counts)})
        assert values(es.read_cases(frame[::-1], cumulative=True)) == counts

    @pytest.mark.parametrize(
        ("days", "totals", "counts", "message"),
        [
            ([1, 2, 3, 4], [3, 10, 8, 12], [3, 7, None, 4], r"2024-03-03 .* falls.*\(-2\) is left"),
            ([1, 2, 3, 6], [3, 10, 12, 30], [3, 7, 2, None], "2024-03-06 .* several periods"),
            ([1, 2, 3, 4], [3, "", 12, 30], [3, None, None, 18], "2024-03-03 .* several periods"),
            ([1, 2, 3], [900, 910, 925], [None, 10, 15], "2024-03-01 .* earlier cases"),
        ],
    )
    def test_a_count_that_is_not_shown_is_missing(self, days, totals, counts, message):
        text = table("date", [f"2024-03-0{day}" for day in days], totals)
        with pytest.warns(es.EpisimWarning, match=message):
            assert values(read(text, cumulative=True)) == counts

    def test_other_columns_stay_as_written(self):
        text = "day,new_cases,total_cases,population,final\n1,3,3,900,TRUE\n2,7,10,900,FALSE"
        cases, message = warned(text, cumulative=True)
        expected = {"new_cases": [3, 7], "total_cases": [3, 7], "population": [900] * 2}
        assert cases.to_pandas().to_dict("list") == {**expected, "final": [1, 0]}
        xr.testing.assert_identical(read(text, **offered(message, "cumulative")), cases)
        assert "Did you mean 'total_cases'" in refusal(text, cumulative=["total cases 1"])

    def test_a_weekly_total_closes_its_week(self):
        cases = read(table("date", ["2024-03-01", "2024-03-08"], [3, 10]), cumulative=True)
        assert cases["time"].label == "end"

    def test_months_of_unequal_length_are_no_gaps(self):
        labels = ["2023-01-31", "2023-02-28", "2023-03-31"]
        assert values(read(table("date", labels, [3, 10, 26]), cumulative=True)) == [3, 7, 16]

"""What a table says carries through to a fit, in Python and on the command line."""

import re
import shlex

import pytest
from click.testing import CliRunner
from invented_tables import COUNTIES, LINE_LIST, NO_WEEK_53, REGIONS, WEEK_53, table
from table_support import read, saved

import episim as es
from episim._cli import main
from episim._cli.mends import as_flags

OUTBREAK = [6, 15, 38, 80, 131, 150, 112, 64, 30, 13]
STEADY = es.Model(
    name="steady", drift={"x": "k"}, params={"k": 1}, initial={"x": 0}, time_unit="day"
)


def fit_rate(cases, **incidence):
    observe = {"cases": es.Incidence("k", **incidence)}
    return es.fit(STEADY, cases, observe=observe, estimate={"k": (0.01, 1000)}, starts=1)


@pytest.mark.parametrize(
    "text",
    [
        table("week", [*range(48, 53), *range(1, 6)], OUTBREAK),
        table("epi_week", range(1, 11), OUTBREAK),
    ],
    ids=["over New Year", "epi_week"],
)
def test_numbered_weeks_give_rates_per_day(text):
    fit = es.fit(
        "kermack_mckendrick",
        saved(text),
        observe={"cases": es.Incidence("beta*S*I")},
        estimate={"beta": (1e-5, 1e-2), "gamma": (0.05, 2), "I": (0.1, 100)},
        initial={"S": "1000 - I", "R": 0},
        loss="poisson",
    )
    assert [fit.params["beta"], fit.params["gamma"]] == pytest.approx([3.9006e-4, 0.2411], rel=1e-3)


@pytest.mark.parametrize(
    ("first_day", "label", "start"),
    [
        (6, None, "2023-12-31"),
        (8, "end", "2024-01-02"),
        (8, None, "2024-01-02"),
        (6, "start", "2024-01-06"),
    ],
)
def test_a_week_ending_header_says_what_a_count_covers(first_day, label, start):
    text = table("week_ending", [f"2024-01-{first_day + 7 * n:02}" for n in range(3)], [13, 14, 15])
    for cases in (saved(text), read(text)):
        fit = fit_rate(cases, label=label)
        assert f"Time runs from {start}" in repr(fit)
        assert fit.params["k"] == pytest.approx(2)


def test_a_reporting_hour_that_moves_gives_daily_counts():
    labels = [f"2024-03-{11 + n}T{16 if n < 4 else 15}:00:00" for n in range(9)]
    fit = fit_rate(saved(table("date", labels, [1, 3, 2, 4, 6, 5, 7, 9, 8])))
    assert fit.dataset["period_end"].values[0].tolist() == list(range(1, 10))
    assert fit.params["k"] == pytest.approx(5)


def run(text, flags=""):
    saved(STEADY.to_toml(), "steady.toml")
    line = f"fit steady.toml {saved(text)} --incidence cases=k --estimate k=0.01:1000 --starts 1"
    return CliRunner().invoke(main, shlex.split(f"{line} {flags}"))


def rate(result):
    assert result.exit_code == 0, result.output
    return float(re.search(r"^k +(\S+)", result.stdout, re.MULTILINE)[1])


@pytest.mark.parametrize(
    ("text", "flag", "expected"),
    [
        (REGIONS.replace("Eastmoor", "St. John's"), "--select", 24),
        (LINE_LIST, "--count", 1.5),
        (WEEK_53, "--weeks", 225 / 7),
        (NO_WEEK_53, "--weeks", 205 / 7),
        (table("day", [1, 2, 3, 4], [4, "<5", "no count", 6]), "--missing", 5),
        (table("date", ["01/02/2024", "02/02/2024"], [4, 6]), "--dayfirst", 5),
        (table("date", ["13/02/24", "14/02/24"], [4, 6]), "--earliest-year", 5),
        (table("date", ["2024-02-01", "2024-02-03", "2024-02-06"], [4, 5, 6]), "--period", 5),
    ],
)
def test_the_mend_on_the_command_line_is_a_flag_that_works(text, flag, expected):
    message = run(text).stderr
    assert not re.search(r"\b(select|count|weeks|missing|dayfirst|earliest_year|period)=", message)
    word = r"""(?:'[^']*'|"[^"]*"|[\w=-])+"""
    mend = flag if flag == "--dayfirst" else " ".join(re.findall(rf"{flag} {word}", message))
    assert flag in message
    result = run(text, mend)
    assert rate(result) == pytest.approx(expected, rel=1e-3)
    assert flag not in result.stderr


def test_select_repeats_for_columns_and_for_values():
    flags = "--select county=Ash --select State=eastmoor --select state=Westfen --duplicates sum"
    assert rate(run(COUNTIES, flags)) == pytest.approx(22.5)
    assert rate(run(COUNTIES, "--select fips=")) == pytest.approx(9)
    assert "Write it as state=Ohio" in run(COUNTIES, "--select Ash").stderr


def test_cumulative_applies_to_the_counts():
    assert rate(run(table("day", [1, 2, 3], [4, 9, 15]), "--cumulative")) == pytest.approx(5)


def test_text_that_only_looks_like_an_argument_is_left():
    message = "data/country=Mu/a.csv, line 2: 'count=3' is not a number, and weeks=3 is low."
    assert as_flags(message) == message


def test_the_start_of_a_fit_to_week_numbers_is_named_as_a_week():
    fit = fit_rate(saved(table("week", [48, 49, 50, 51], [7, 21, 14, 14])))
    assert "Time runs from week 48, in days." in repr(fit)
    assert fit.params["k"] == pytest.approx(2)


def test_a_damaged_netcdf_table_is_called_damaged(tmp_path):
    path = tmp_path / "cases.nc"
    read(table("day", [0, 1, 2], [1, 3, 2])).to_netcdf(path)
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(es.EpisimError, match="is damaged"):
        fit_rate(path)


@pytest.mark.parametrize(
    ("times", "expected"),
    [(["2024-03-11", "2024-03-12", "2024-03-13", "2024-03-14"], "2024-03-11"), (range(3, 7), "3")],
)
def test_the_start_that_a_warning_offers_is_a_flag(times, expected):
    text = table("time", times, ["", 2, 3, 1])
    assert f"--t-start {expected} or" in run(text).stderr
    result = run(text, f"--t-start {expected}")
    assert rate(result) == pytest.approx(2, rel=1e-3)
    assert "--t-start" not in result.stderr


class TestRunningTotals:
    """Ten cases a day, reported as totals."""

    def test_reports_on_some_weekdays_cover_the_time_since_the_last(self):
        days = [day for day in range(1, 29) if day % 7 in (2, 4, 6)]
        text = table("date", [f"2021-03-{day:02}" for day in days], [10 * day for day in days])
        with pytest.warns(es.EpisimWarning, match="several periods"):
            cases = read(text, cumulative=True)
        assert fit_rate(cases).params["k"] == pytest.approx(10)
        assert fit_rate(cases.dropna("time").isel(time=slice(1, None))).params["k"] == (
            pytest.approx(10)
        )
        with pytest.raises(es.EpisimError, match="Leave out period='day'"):
            fit_rate(cases, period="day")

    def test_an_early_report_covers_less(self):
        days = [7, 14, 21, 24, 31]
        text = table("date", [f"2021-03-{day:02}" for day in days], [10 * day for day in days])
        assert fit_rate(read(text, cumulative=True)).params["k"] == pytest.approx(10)

    @pytest.mark.parametrize(("header", "step"), [("day", 7), ("t", 1), ("t", 0.5)])
    def test_a_total_at_a_number_closes_its_period(self, header, step):
        times = [step * n for n in (1, 2, 3)]
        cases = read(table(header, times, [10 * t for t in times]), cumulative=True)
        observe = {"cases": es.Incidence("k")}
        fit = es.fit(STEADY, cases, observe=observe, estimate={"k": (1, 100)}, t_start=0)
        assert fit.dataset["period_end"].values[0].tolist() == times
        assert fit.params["k"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("header", "labels", "t_end", "last"),
    [
        ("week ending", ["2021-01-02", "2021-01-09", "2021-01-16"], "2021-01-30", "2021-01-30"),
        ("date", ["2021-01-02", "2021-01-03", "2021-01-04"], "2021-01-04", "2021-01-04"),
        ("month", ["2021-01", "2021-02", "2021-03"], "2021-06-30", "2021-06-01"),
        ("year", [2019, 2020, 2021], "2024-12-31", "2024-01-01"),
    ],
)
def test_a_forecast_to_a_date_holds_the_report_that_closes_on_it(header, labels, t_end, last):
    fit = fit_rate(read(table(header, labels, [700, 650, 750])))
    forecast = fit.forecast(t_end, seeds=2, draws=0)
    assert str(forecast["report_date"].values[-1])[:10] == last
    assert forecast["observed_cases"].values[:3].tolist() == [700, 650, 750]
    assert forecast["cases"].notnull().all()


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_quarter_is_a_period(cumulative):
    counts = [900, 1810, 2730, 3650] if cumulative else [900, 910, 920, 920]
    cases = read(
        table("quarter", [f"2021-Q{n}" for n in (1, 2, 3, 4)], counts), cumulative=cumulative
    )
    fit = fit_rate(cases)
    assert fit.dataset["period_end"].values[0].tolist() == [90, 181, 273, 365]
    assert fit.params["k"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("week", ["2021-W01", "2021-W03", "2021-W05"], 10),
        ("month", ["2021-01", "2021-03", "2021-05"], 70 / 31),
        ("t", [0, 2, 5, 9], 35),
    ],
)
def test_the_period_that_is_offered_is_that_of_the_labels(header, labels, expected):
    text = table(header, labels, [70] * len(labels))
    mend = re.search(r"--period \w+", run(text).stderr)[0]
    assert rate(run(text, mend)) == pytest.approx(expected, rel=1e-3)

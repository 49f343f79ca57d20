"""Fits in time: sudden changes, impulses, covariates, the clock, and units.

`python tests/inference/test_fit_time.py 200` measures the coverage of the time of a change.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import episim as es
from episim._cli import main
from episim._inference import search

DECAY = es.Model("decay", {"x": "-k*x"}, params={"k": 0.1}, initial={"x": 1000}, time_unit="day")
CULL = DECAY.replace(
    impulses={"cull": es.Impulse({"x": "-p*x"}, at="t0")}, params={"p": 0.3, "t0": 5}
)
STEP = DECAY.replace(params={"k": "where(t < t0, 0.05, late)", "t0": 5, "late": 0.1})
DAYS = np.arange(30.0)


def fit(model, times, values, estimate, observed="x", column="t", **options):
    cases = pd.DataFrame({column: times, "n": values})
    return es.fit(model, cases, observe={"n": observed}, estimate=estimate, **options)


def stepped(t, t0=12.3, late=0.15):
    return 1000 * np.exp(-0.05 * np.minimum(t, t0) - late * np.maximum(t - t0, 0))


def culled(t, t0=12.3, p=0.4):
    return 1000 * np.exp(-0.1 * t) * np.where(t < t0, 1, 1 - p)


class TestSuddenChanges:
    @pytest.mark.parametrize("t0", [3.7, 12.0, 24.5])
    def test_the_time_of_a_step(self, t0):
        found = fit(STEP, DAYS, stepped(DAYS, t0), {"t0": (0, 29), "late": (0.01, 1)})
        assert found.params == pytest.approx({"t0": t0, "late": 0.15}, rel=1e-5)

    def test_the_start_and_width_of_a_pulse(self):
        model = DECAY.replace(params={"k": "where(t0 <= t < t0 + w, 0.3, 0.05)", "t0": 1, "w": 1})
        level = 1000 * np.exp(-0.05 * DAYS - 0.25 * np.clip(DAYS - 17.4, 0, 2.2))
        found = fit(model, DAYS, level, {"t0": (0, 29), "w": (0.1, 10)})
        assert found.params == pytest.approx({"t0": 17.4, "w": 2.2}, rel=1e-5)

    def test_counts_give_an_impulses_time_and_size_and_leave_out_what_it_moves(self):
        deaths = -np.diff(culled(np.arange(31.0)))
        deaths[12] -= 0.4 * 1000 * np.exp(-1.23)
        found = fit(CULL, DAYS, deaths, {"t0": (1, 28), "p": (0, 1)}, es.Incidence("k*x"))
        assert found.params == pytest.approx({"t0": 12.3, "p": 0.4}, rel=1e-5)

    def test_levels_place_an_impulse_only_between_two_reports(self):
        counts = np.random.default_rng(0).poisson(culled(DAYS))
        found = fit(CULL, DAYS, counts, {"t0": (1, 28), "p": (0, 1)}, loss="poisson")
        ends = found.summary().loc["t0", ["ci_low", "ci_high"]]
        assert ends.tolist() == pytest.approx([12, 13], abs=0.01)

    @pytest.mark.parametrize("seed", range(3))
    def test_a_faint_impulse_is_found_where_an_exhaustive_search_finds_it(self, seed):
        counts = np.random.default_rng(seed).poisson(culled(DAYS, p=0.1))

        def best_at(t0):
            def cost(p):
                return -stats.poisson.logpmf(counts, culled(DAYS, t0, p)).sum()

            return optimize.minimize_scalar(cost, bounds=(0, 0.9)).fun

        with warnings.catch_warnings(action="ignore", category=es.EpisimWarning):
            found = fit(CULL, DAYS, counts, {"t0": (1, 28), "p": (0, 0.9)}, loss="poisson")
        assert np.ceil(found.params["t0"]) == min(range(2, 29), key=best_at)

    def test_a_saved_fit_forecasts_its_impulse_under_a_scenario(self):
        fit(CULL, DAYS, culled(DAYS), {"p": (0, 1)}, params={"t0": 12.3}).to_netcdf("fit.nc")
        scenarios = {"same": {}, "harder": {10: {"p": "2*p"}}}
        ds = es.load_fit("fit.nc").forecast(20, seeds=1, draws=0, scenarios=scenarios)
        expected = [culled(20), culled(20, p=0.8)]
        assert ds["x"].values[:, 0, 0, -1] == pytest.approx(expected, rel=1e-4)


# name: the model, what is observed, its mean, and the bounds of the other estimates
CHANGES = {
    "step, levels": (STEP, "x", stepped(DAYS), {"late": (0.01, 1)}),
    "step, counts": (
        STEP,
        es.Incidence("k*x"),
        -np.diff(stepped(np.arange(31.0))),
        {"late": (0.01, 1)},
    ),
    "faint step, counts": (
        STEP,
        es.Incidence("k*x"),
        -np.diff(stepped(np.arange(31.0), late=0.08)),
        {"late": (0.01, 1)},
    ),
    "faint impulse, levels": (CULL, "x", culled(DAYS, p=0.1), {"p": (0, 0.9)}),
}


def covers_the_change(name, seed):
    model, observed, mean, others = CHANGES[name]
    counts = np.random.default_rng(seed).poisson(mean)
    with warnings.catch_warnings(action="ignore", category=es.EpisimWarning):
        found = fit(model, DAYS, counts, {"t0": (1, 28), **others}, observed, loss="poisson")
    low, high = found.summary().loc["t0", ["ci_low", "ci_high"]]
    return low <= 12.3 <= high


def test_the_interval_of_a_faint_change_covers_its_time():
    hits = sum(covers_the_change("faint step, counts", seed) for seed in range(10))
    assert hits >= stats.binom.ppf(0.002, 10, 0.95)


class TestClock:
    def test_plain_numbers_are_the_clock_and_the_start_may_precede_them(self):
        options = {"estimate": {"t0": (6, 29), "x": (10, 1e4)}, "params": {"late": 0.15}}
        for model, start in [(STEP, {"t_start": 2}), (STEP.replace(t_start=2), {})]:
            found = fit(model, DAYS[5:], stepped(DAYS[5:]), **options, **start)
            assert found.params == pytest.approx({"t0": 12.3, "x": stepped(2)}, rel=1e-5)
        assert "Time runs from 2, where t = 2" in repr(found)

    @pytest.mark.parametrize("own_start", [0, 2])
    def test_a_date_is_the_models_own_start(self, own_start):
        dates = pd.date_range("2020-03-06", periods=25)
        level = stepped(DAYS[5:] + own_start) * 1000 / stepped(own_start)
        model = STEP.replace(t_start=own_start, params={"late": 0.15})
        found = fit(model, dates, level, {"t0": (6, 29)}, column="date", t_start="2020-03-01")
        assert found.params["t0"] == pytest.approx(12.3, rel=1e-5)
        ds = found.forecast("2020-03-11", seeds=1, draws=0, save_every=10)
        assert ds["time"].values.tolist() == [own_start, own_start + 10]
        assert ds["date"].dt.day.values.tolist() == [1, 11]

    @pytest.mark.parametrize("t_start", [1950, "1950"])
    def test_years_with_covariates_in_a_saved_fit_and_its_scenarios(self, t_start):
        model = es.Model("births", {"x": "b*pop"}, initial={"x": 0}, time_unit="year")
        params = {
            "pop": es.Covariate([1950, 1970], [100, 300]),
            "share": es.Covariate([1950, 1955, 1970], [1, 0.5, 0.5], between="previous"),
        }
        years = np.arange(1952, 1962)
        births = 0.2 * (105 + 10 * (years - 1950)) * np.where(years < 1955, 1, 0.5)
        observed = es.Incidence("share*b*pop")
        options = {"column": "year", "params": params, "t_start": t_start}
        fit(model, years, births, {"b": (0.01, 1)}, observed, **options).to_netcdf("fit.nc")
        scenarios = {
            "same": {},
            "half": {"1960": {"pop": "pop/2"}},
            "table": {1960: {"pop": es.Covariate([1950, 1970], [50, 50])}},
        }
        ds = es.load_fit("fit.nc").forecast(1970, seeds=1, draws=2, scenarios=scenarios)
        assert ds["x"].values[:, 0, 0, -1] == pytest.approx([800, 550, 400], rel=1e-5)

    def test_a_covariate_that_is_only_observed_must_cover_the_data(self):
        params = {"share": es.Covariate([0, 20], [1, 0.5])}
        with pytest.raises(es.EpisimError, match="covariate share covers t = 0 to 20"):
            fit(DECAY, DAYS, culled(DAYS), {"k": (0.01, 1)}, "share*x", params=params)

    def test_a_clock_that_differs_from_the_datas_is_pointed_out(self):
        with pytest.warns(es.EpisimWarning, match="give t_start=1"):
            fit(STEP, DAYS + 1, stepped(DAYS), {"t0": (1, 28), "late": (0.01, 1)})

    def test_empty_first_rows_move_the_start_with_a_warning(self):
        level = np.where(DAYS < 3, np.nan, culled(DAYS, p=0))
        with pytest.warns(es.EpisimWarning, match="t_start=0 or t_start=3"):
            assert fit(DECAY, DAYS, level, {"x": (1, 1e4)}).params["x"] == pytest.approx(level[3])
        found = fit(DECAY, DAYS, level, {"x": (1, 1e4)}, t_start=0)
        assert found.params["x"] == pytest.approx(1000)

    @pytest.mark.parametrize(
        ("times", "own_start", "t_start", "message"),
        [
            (DAYS, 0, 3, "after the data begin at 0"),
            (DAYS, 3, None, "after the data begin at 0"),
            (DAYS, 0, "2020-03-01", "as a number"),
            (DAYS + 5000, 3, None, "t_start=5000"),
            (pd.date_range("2020-03-01", periods=30), 3, None, "t_start='2020-03-01'"),
            (pd.date_range("2020-03-01", periods=30), 0, -3, "have dates"),
        ],
    )
    def test_an_unclear_start_is_refused(self, times, own_start, t_start, message):
        model = DECAY.replace(t_start=own_start)
        with pytest.raises(es.EpisimError, match=message):
            fit(model, times, culled(DAYS), {"k": (0.01, 1)}, column="time", t_start=t_start)

    @pytest.mark.parametrize(
        ("times", "start"),
        [(DAYS[4:], "0"), (pd.date_range("2020-03-05", periods=26), "2020-03-01")],
    )
    def test_the_command_takes_a_start(self, times, start):
        Path("m.toml").write_text(DECAY.to_toml())
        pd.DataFrame({"time": times, "n": culled(DAYS[4:], p=0)}).to_csv("n.csv", index=False)
        line = f"fit m.toml n.csv --observe n=x --estimate x=1:1e4 --t-start {start} -o fit.nc"
        assert CliRunner().invoke(main, line.split()).exit_code == 0
        assert es.load_fit("fit.nc").params["x"] == pytest.approx(1000)


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_units_change_no_estimate_and_no_interval(loss):
    def rates(t, x):
        infection = 6e-4 * x[0] * x[1] * (1 if t < 12 else 0.5)
        return -infection, infection - 0.2 * x[1]

    solved = solve_ivp(rates, (0, 30), (990, 10), t_eval=range(31), rtol=1e-9, max_step=0.1)
    counts = np.random.default_rng(0).poisson(-np.diff(solved.y[0]))
    infection = "beta*where(t < t0, 1, 0.5)*S*I/(a*b)"
    model = es.Model("sir", {"S": f"-a*{infection}", "I": f"b*{infection} - gamma*I"})

    def in_units(a, b, day):
        estimate = {"beta": (0, 0.01 / day), "I": (0, 100 * b), "t0": (2 * day, 25 * day)}
        options = {"params": {"a": a, "b": b, "gamma": 0.2 / day}, "initial": {"S": 990 * a}}
        observed = es.Incidence(infection)
        found = fit(model, DAYS * day, counts, estimate, observed, loss=loss, starts=2, **options)
        return found.summary()[["estimate", "ci_low", "ci_high"]].div([1 / day, b, day], axis=0)

    plain = in_units(1, 1, 1)
    for units in [(1e12, 1e-12, 1), (1e-12, 1e12, 86_400)]:
        np.testing.assert_allclose(in_units(*units), plain, rtol=2e-3)


def test_an_optimiser_that_gives_up_is_reported(monkeypatch):
    def one_step(*args, **options):
        return optimize.least_squares(*args, **options | {"max_nfev": 1})

    monkeypatch.setattr(search, "least_squares", one_step)
    with pytest.warns(es.EpisimWarning) as caught:
        fit(DECAY, DAYS, culled(DAYS, p=0).round(), {"k": (0.01, 1)})
    assert any("did not settle" in str(each.message) for each in caught)


def test_an_interval_that_ends_where_solutions_end_is_reported():
    model = DECAY.replace(params={"k": "0.1 + 1e-4*sqrt(a - 1)", "a": 2})
    counts = np.random.default_rng(0).poisson(culled(DAYS, p=0))
    with pytest.warns(es.EpisimWarning, match="a ends where the model has no solution"):
        fit(model, DAYS, counts, {"a": (0.5, 1e5)}, loss="poisson")


if __name__ == "__main__":
    for name in sys.argv[2:] or CHANGES:
        print(name, np.mean([covers_the_change(name, seed) for seed in range(int(sys.argv[1]))]))

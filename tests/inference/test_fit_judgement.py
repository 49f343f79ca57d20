"""Likelihoods, derived values, and warnings about the data.

`PYTHONPATH=tests python tests/inference/test_fit_judgement.py 200` counts how often running totals
draw a warning.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from outbreaks import SIR_ARGUMENTS, studies
from scipy import signal, stats

import episim as es

DECAY = es.Model("decay", {"x": "-k*x"}, params={"k": 0.1}, initial={"x": 1000}, time_unit="day")
DAYS = np.arange(40)
LEVEL = 1000 * np.exp(-0.1 * DAYS)
BOTH = {"k": (0.01, 1), "x": (10, 1e4)}
INFECTIONS = es.Incidence("beta*S*I")


def fit_level(values, estimate=BOTH, model=DECAY, observed="x", **options):
    cases = pd.DataFrame({"day": DAYS, "n": values})
    return es.fit(model, cases, observe={"n": observed}, estimate=estimate, starts=2, **options)


def scattered(seed=0):
    return stats.nbinom.rvs(5, 5 / (5 + LEVEL), random_state=seed)


@pytest.mark.parametrize(
    ("loss", "count"), [("poisson", 2), ("negative_binomial", 3), ("least_squares", 3)]
)
def test_log_likelihood_has_all_constants(loss, count):
    values = np.random.default_rng(0).poisson(LEVEL) if loss == "poisson" else scattered()
    fit = fit_level(values, loss=loss)
    mean, k = fit.params["x"] * np.exp(-fit.params["k"] * DAYS), fit.dataset["dispersion"].item()
    expected = {
        "poisson": stats.poisson.logpmf(values, mean),
        "negative_binomial": stats.nbinom.logpmf(values, k, k / (k + mean)),
        "least_squares": stats.norm.logpdf(values, mean, np.mean((values - mean) ** 2) ** 0.5),
    }[loss].sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)
    assert fit.aic == pytest.approx(2 * count - 2 * expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("seed", range(3))
def test_aic_ranks_the_right_model_first(seed):
    hyperbola = DECAY.replace(drift={"x": "-k*x^2/1000"})
    right, wrong = (
        fit_level(scattered(seed), {"k": (0.01, 9), "x": (10, 1e4)}, m, loss="negative_binomial")
        for m in (DECAY, hyperbola)
    )
    assert right.aic < wrong.aic


class TestDerived:
    def test_interval_agrees_with_the_profile_of_the_same_value(self):
        counts = np.random.default_rng(0).poisson(LEVEL)
        derived = fit_level(counts, loss="poisson").summary(derived={"total": "x/k"}).loc["total"]
        options = {"initial": {"x": "total*k"}, "loss": "poisson"}
        direct = fit_level(counts, {"k": (0.01, 1), "total": (1e3, 1e5)}, **options)
        direct = direct.summary().loc["total"]
        assert derived["estimate"] == pytest.approx(direct["estimate"], rel=1e-5)
        # The 2.5% quantile of 2,000 normal draws has a standard error of 0.06.
        for column in ("ci_low", "ci_high", "stderr"):
            assert derived[column] == pytest.approx(direct[column], abs=4 * 0.06 * direct["stderr"])

    def test_draws_reach_a_separate_minimum(self):
        model = DECAY.replace(params={"k": "0.1 + (a^2 - 1)^2", "a": 1})
        counts = np.random.default_rng(0).poisson(LEVEL**1.5 / 1000**0.5)
        with pytest.warns(es.EpisimWarning, match="separate minimum"):
            fit = es.fit(
                model,
                pd.DataFrame({"day": DAYS, "n": counts}),
                observe={"n": "x"},
                estimate={"a": (0, 2)},
                loss="poisson",
            )
        row = fit.summary(derived={"same": "a"}).loc["same"]
        assert row["ci_low"] < 1 < row["ci_high"]

    def test_a_value_that_rests_on_confounded_estimates_says_so(self):
        with pytest.warns(es.EpisimWarning, match="cannot tell"):
            fit = fit_level(scattered(), BOTH | {"rho": (0.1, 1)}, observed="rho*x")
        notes = fit.summary(derived={"life": "1/k", "total": "x/k"})["note"]
        assert notes[["life", "total"]].tolist() == ["", "may be too narrow: see x"]

    @pytest.mark.parametrize(
        ("derived", "message"),
        [
            ({"a": "1/kk"}, "Did you mean 'k'"),
            ({"k": "2*k"}, "another"),
            ({"a": "log(-k)"}, "finite"),
        ],
    )
    def test_bad_formulas_are_refused(self, derived, message):
        with pytest.raises(es.EpisimError, match=message):
            fit_level(scattered()).summary(derived=derived)


def messages(cases, observed, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        es.fit(cases=cases, observe={"cases": observed}, **SIR_ARGUMENTS | options)
    return " ".join(str(warning.message) for warning in caught)


def running_totals(seed):
    counts = studies()["sir"].reports.rvs(random_state=seed)[:18]
    return pd.DataFrame({"day": range(18), "cases": counts.cumsum()})


class TestWarningsAboutData:
    def test_running_totals_taken_for_counts_and_the_mend(self):
        totals = [3, 10, 26, 56, 108, 174, 232, 273, 298, 312, 319, 322]
        table = pd.DataFrame({"date": pd.date_range("2024-03-11", periods=12), "cases": totals})
        options = {"initial": {"S": "10000 - I", "R": 0}}
        said = messages(table, INFECTIONS, **options)
        assert said.startswith("The counts in 'cases' never fall, and look cumulative")
        assert "cumulative=True" in said
        mended = es.read_cases(table, cumulative=True)
        assert "cumulative" not in messages(mended, INFECTIONS, **options)

    def test_running_totals_fitted_as_a_level(self):
        assert "look cumulative" in messages(running_totals(0), "1000 - S")

    @pytest.mark.parametrize("observed", ["I", INFECTIONS])
    def test_a_growing_epidemic_is_no_running_total(self, observed):
        growing = pd.DataFrame({"day": range(9), "cases": [3, 5, 9, 12, 21, 27, 44, 55, 76]})
        assert "cumulative" not in messages(growing, observed, loss="poisson")

    def test_correlated_residuals(self):
        waves = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 5, 40))
        with pytest.warns(es.EpisimWarning, match="run in waves"):
            fit_level(LEVEL + waves)

    def test_a_negative_count_is_refused_with_its_date_and_a_mend(self):
        counts = pd.Series([9, 7, -2, 8, 6], pd.date_range("2024-03-11", periods=5), name="n")
        options = {"observe": {"n": es.Incidence("x/100")}, "estimate": {"k": (1e-3, 1)}}
        with pytest.raises(es.EpisimError, match=r"-2 at 2024-03-13.*where\(lambda x: x >= 0\)"):
            es.fit(DECAY, counts, loss="poisson", **options)
        mended = es.read_cases(counts).where(lambda x: x >= 0)
        assert es.fit(DECAY, mended, loss="poisson", **options).dataset["observed"].count() == 4


def test_r0_of_a_model_with_an_intervention_offers_a_mend_that_works():
    infection = "beta*where(t < 20, 1, exp(-q*(t - 20)))*S*I/N"
    model = es.Model(
        "cut",
        {"S": f"-{infection}", "I": f"{infection} - gamma*I"},
        infected=["I"],
        params={"beta": 0.5, "gamma": 0.25, "q": 0.1, "N": 10_000},
        initial={"S": 9999, "I": 1},
    )
    Path("intervention.toml").write_text(model.to_toml())
    with pytest.raises(es.EpisimError, match="at="):
        es.r0("intervention.toml")
    for q in (0, 0.1):
        assert es.r0("intervention.toml", params={"q": q}, at=0) == pytest.approx(2, rel=2e-4)


if __name__ == "__main__":
    for observed in ("1000 - S", INFECTIONS):
        said = [messages(running_totals(seed), observed) for seed in range(int(sys.argv[1]))]
        print(observed, np.mean(["look cumulative" in each for each in said]))

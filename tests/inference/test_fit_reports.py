"""The observed series in a forecast, and its fan chart."""

from pathlib import Path

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_mean, kernel_calls

import episim as es

DECAY = es.Model("decay", {"x": "-k*x"}, params={"k": 0.1}, initial={"x": 1000}, time_unit="day")
NOISY = DECAY.replace(diffusion={"W": {"x": "0.1*x"}})
DEATHS = es.Incidence("k*x")
DATES = pd.date_range("2020-02-20", periods=20)
SCENARIOS = {"same": {}, "faster": {"2020-03-01": {"k": "3*k"}}}


def deaths(edges, k=0.1):
    return -1000 * np.diff(np.exp(-k * np.asarray(edges)))


def fit_rate(cases, observed=DEATHS, model=DECAY, **options):
    observe = {cases.name: observed}
    return es.fit(model, cases, observe=observe, estimate={"k": (1e-4, 1)}, starts=1, **options)


@pytest.fixture(scope="module")
def fit():
    counts = pd.Series(np.random.default_rng(0).poisson(deaths(range(21))), DATES, name="n")
    return fit_rate(counts.drop(DATES[5]), model=NOISY, loss="poisson")


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_counts_scatter_by_the_fitted_law_whatever_times_are_saved(loss):
    rng, mean = np.random.default_rng(0), deaths(range(21))
    counts = rng.poisson(mean if loss == "poisson" else rng.gamma(5, mean / 5))
    fit = fit_rate(pd.Series(counts, DATES, name="n"), loss=loss)
    reported = fit.forecast(25, draws=0, seeds=3000, save_every=7)["n"].squeeze().compute()
    mean = deaths(range(26), fit.params["k"])
    variance = mean + mean**2 / fit.dataset["dispersion"].fillna(np.inf).item()
    errors = (reported - mean) / variance**0.5
    for day in (0, 24):
        assert_mean(errors[:, day], 0)
        assert_mean(errors[:, day] ** 2, 1)
    assert_mean(errors[:, 3] * errors[:, 4], 0)


def test_least_squares_noise_follows_the_size_of_the_residuals():
    days = np.arange(2000) / 50
    level = 1000 * np.exp(-0.1 * days)
    noisy = level * np.random.default_rng(0).normal(1, 0.1, len(days))
    fit = fit_rate(pd.Series(noisy, pd.Index(days, name="t"), name="x"), "x")
    reported = fit.forecast(40, draws=0, seeds=200, save_every=10)["reported_x"].squeeze()
    relative = (reported.std("seed").values[:2000] / level).reshape(4, -1).mean(axis=1)
    assert relative == pytest.approx(0.1, rel=4 / 1000**0.5)


def test_reports_follow_each_noisy_path_and_scenario():
    model = DECAY.replace(
        drift={"x": "-k*x", "dead": "k*x"}, diffusion=NOISY.diffusion, initial={"dead": 0}
    )
    cases = pd.DataFrame(
        {"date": DATES, "n": deaths(range(21)), "left": 0.1e3 * np.exp(-0.1 * np.arange(20))}
    )
    fit = es.fit(model, cases, observe={"n": DEATHS, "left": "k*x"}, estimate={"k": (0.01, 1)})
    ds = fit.forecast(30, seeds=5, draws=0, save_every=1, scenarios=SCENARIOS).compute()
    # The data are exact, so there is no reporting noise.
    np.testing.assert_allclose(ds["n"][..., :30], ds["dead"].diff("time"), rtol=1e-3, atol=1e-3)
    rate = xr.where((ds["model"] == "faster") & (ds["time"] >= 10), 0.3, 0.1)
    np.testing.assert_allclose(ds["left"], ds["x"] * rate, rtol=1e-3, atol=1e-3)
    assert ds["n"][..., 30].isnull().all()


def test_reports_are_lazy_and_the_same_for_any_chunks_seeds_draws_and_end(fit):
    whole = fit.forecast(30, seeds=6, draws=4, scenarios=SCENARIOS, dt=0.1)
    chunks = {"parameter": 2, "seed": 1, "time": 7}
    part = fit.forecast(25, seeds=[5, 2], draws=2, scenarios=SCENARIOS, dt=0.1, chunks=chunks)
    expected = whole["n"].sel(seed=[5, 2], parameter=[0, 1, 2], report=slice(24))
    np.testing.assert_array_equal(part["n"], expected)
    same, faster = whole["n"].values
    np.testing.assert_array_equal(same[..., :10], faster[..., :10])

    def calls(seeds):
        with kernel_calls() as spy:
            fit.forecast(30, seeds=seeds, draws=0, chunks={"seed": 1})
        return spy.call_count

    assert calls(50) == calls(1)


def test_reports_and_their_figure_survive_a_file(fit):
    ds = fit.forecast(30, seeds=4, draws=3, scenarios=SCENARIOS, chunks={"parameter": 2})
    ds.epi.to_netcdf("forecast.nc", progress=False)
    with xr.open_dataset("forecast.nc", chunks={}) as stored:
        xr.testing.assert_equal(stored["n"], ds["n"])
        assert stored["observed_n"].dropna("report").values.tolist() == (
            fit.dataset["observed"][0].values.tolist()
        )
        assert len(stored.epi.plot.forecast()) == 2


@pytest.mark.parametrize(("frequency", "label"), [("7D", "start"), ("MS", "start"), ("ME", "end")])
def test_reports_go_on_in_the_datas_calendar_and_fill_its_gaps(frequency, label):
    dates = pd.date_range("2020-01-01", periods=15, freq=frequency)
    edges = (dates - pd.Timestamp("2020-01-01")).days.to_numpy()
    edges = edges if label == "start" else np.append(0, edges[:-1] + 1)
    counts = pd.Series(deaths(edges, 0.005), dates[:-1], name="n")
    fit = fit_rate(counts[:6].drop(dates[2]), es.Incidence("k*x", label=label))
    ds = fit.forecast(edges[-1] + 3, seeds=1, draws=0).squeeze()
    assert ds["report_date"].to_index().tolist() == counts.index.tolist()
    np.testing.assert_allclose(ds["n"], counts, rtol=1e-4)


def test_the_fan_pools_draws_and_seeds_and_shows_the_data(fit):
    ds = fit.forecast(30, seeds=10, draws=20, scenarios=SCENARIOS, save_every=1).compute()
    figure = ds.epi.plot.forecast()
    for frame, name in zip(figure, SCENARIOS, strict=True):
        outer, _, median, data = frame
        expected = np.quantile(ds["n"].sel(model=name), [0.05, 0.5, 0.95], axis=(0, 1))
        drawn = [outer.dimension_values(1), median.dimension_values(1), outer.dimension_values(2)]
        np.testing.assert_allclose(drawn, expected)
        np.testing.assert_array_equal(data.dimension_values(1), fit.dataset["observed"][0])
    es.save_figure(figure, "fan.png")
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")
    assert hv.render(figure, backend="bokeh").children

    *_, median = ds.sel(model="faster", seed=3).epi.plot.forecast("x")
    np.testing.assert_allclose(median.dimension_values(1), ds["x"][1, :, 3].median("parameter"))


def test_a_sweep_is_not_pooled_as_a_forecast():
    with pytest.raises(es.EpisimError, match=r"plot\.paths"):
        es.simulate(DECAY, params={"k": [1, 2]}, t_end=1).epi.plot.forecast()

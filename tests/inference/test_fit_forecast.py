"""What is done with a fit: forecasts, files, the plot and the command."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from support import DATA, assert_mean

import episim as es
from episim._cli import main

# Geometric Brownian motion, whose mean is the skeleton and whose paths have a closed form.
MODEL = es.Model(
    "decay",
    {"x": "-k*x"},
    diffusion={"W": {"x": "sigma*x"}},
    infected=["x"],
    params={"k": 1, "sigma": 0.1},
    initial={"x": 1000},
    time_unit="day",
)
CASES = pd.Series(
    np.random.default_rng(0).poisson(-1000 * np.diff(np.exp(-0.1 * np.arange(31)))),
    pd.date_range("2020-02-20", periods=30, name="date"),
    name="deaths",
).drop(pd.Timestamp("2020-02-25"))
ARGUMENTS = {
    "observe": {"deaths": es.Incidence("k*x")},
    "estimate": {"k": (0.01, 1), "x": (10, 1e4)},
    "loss": "poisson",
}
SCENARIOS = {"same": {}, "faster": {"2020-03-01": {"k": "3*k"}, 15: {"k": 0}}}


@pytest.fixture(scope="module")
def fit():
    return es.fit(MODEL, CASES, **ARGUMENTS)


def test_forecast_is_the_stochastic_model_from_the_first_observation(fit):
    ds = fit.forecast(t_end=30, seeds=1000, draws=3, save_every=1)
    assert ds["x"].chunks
    assert dict(ds["x"].sizes) == {"model": 1, "parameter": 4, "seed": 1000, "time": 31}
    assert ds["date"].values[[0, 10]].tolist() == [
        datetime.datetime(2020, 2, 20),
        datetime.datetime(2020, 3, 1),
    ]
    assert [ds["k"].values[0], ds["initial_x"].values[0]] == list(fit.params.values())
    last = ds["x"].isel(model=0, time=-1).compute()
    assert_mean((last / (ds["initial_x"] * np.exp(-30 * ds["k"])))[3], 1)
    assert np.log(last[0]).std() == pytest.approx(0.1 * 30**0.5, rel=4 / 2000**0.5)


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial", "least_squares"])
def test_draws_spread_as_the_standard_errors_say(loss):
    fit = es.fit(MODEL.without_noise(), CASES, **ARGUMENTS | {"loss": loss, "starts": 1})
    ds = fit.forecast(1, draws=100)
    spread = [ds[name].values[1:].std() for name in ("k", "initial_x")]
    assert spread == pytest.approx(fit.summary()["stderr"].tolist(), rel=4 / 200**0.5)


def test_draws_allow_for_the_models_own_noise():
    # From x(0) and x(10) of geometric Brownian motion, the error of k has sd sigma/sqrt(10).
    cases = pd.DataFrame({"day": [0, 10], "x": [1e9, 1e8]})
    options = {"estimate": {"k": (0.01, 1)}, "initial": {"x": 1e9}, "loss": "poisson"}
    drawn = es.fit(MODEL, cases, observe={"x": "x"}, **options).forecast(1)["k"].values[1:]
    assert drawn.std() == pytest.approx(0.1 / 10**0.5, rel=4 / 400**0.5)


def test_scenarios_change_parameters_from_their_times_and_share_the_noise(fit):
    run = {"seeds": 4, "draws": 2, "save_every": 1, "dt": 0.1}
    ds = fit.forecast("2020-03-11", scenarios=SCENARIOS, **run).compute()
    ratio = ds["x"].sel(model="faster") / ds["x"].sel(model="same")
    extra = 2 * (ds["time"].clip(10, 15) - 10) - (ds["time"].clip(15) - 15)
    xr.testing.assert_allclose(ratio, np.exp(-ds["k"] * extra).broadcast_like(ratio), rtol=1e-6)


def test_a_scenario_keeps_the_fitted_start_and_can_change_a_switched_name():
    regimes = es.Regimes([[-1, 1], [1, -1]], values={"sigma": [0.1, 0.2]})
    model = MODEL.replace(regimes=regimes, initial={"x": "100/k"})
    fit = es.fit(model, CASES, **ARGUMENTS | {"estimate": {"k": (0.01, 1)}})
    ds = fit.forecast(5, seeds=2, draws=0, scenarios={"calm": {0: {"k": 0.5, "sigma": "0*sigma"}}})
    expected = 100 / fit.params["k"] * np.exp(-0.5 * ds["time"])
    np.testing.assert_allclose(ds["x"][0, 0, 1], expected, rtol=1e-5)


@pytest.mark.parametrize("scenarios", [None, SCENARIOS])
def test_diagnostics_and_files_work_on_a_forecast(fit, scenarios):
    ds = fit.forecast(20, seeds=8, draws=1, scenarios=scenarios, save_every=1)
    ds.to_netcdf("forecast.nc")
    stored = xr.load_dataset("forecast.nc")
    xr.testing.assert_identical(stored, ds.compute())
    xr.testing.assert_identical(stored.epi.rerun().compute(), stored.drop_dims("report"))
    for name in ("persistence_in_mean", "running_mean", "stationary_histogram", "extinction"):
        found = getattr(ds.epi, name)().compute()
        xr.testing.assert_allclose(getattr(stored.epi, name)(), found)
        found.to_netcdf(f"{name}.nc")
    assert not ds.epi.step_check()["moved"].any()
    verdict = stored.epi.verdict().compute()
    np.testing.assert_allclose(verdict["exponent"][0], -ds["k"] - 0.1**2 / 2)
    assert verdict["exact"].values[:, 0].tolist() == ["extinction", "undecided"][: len(ds["model"])]
    assert ds.epi.sel(k=fit.params["k"])["parameter"] == 0


def test_years_and_plain_numbers_label_a_forecast():
    model, arguments = MODEL.replace(time_unit="year"), ARGUMENTS | {"estimate": {"x": (10, 1e4)}}
    arguments["params"] = {"k": 0.1}
    counts = CASES.values[:5]
    by_year = es.fit(
        model, pd.DataFrame({"year": range(2000, 2005), "deaths": counts}), **arguments
    )
    ds = by_year.forecast("2040", draws=0, save_every=10)
    assert ds["time"].values.tolist() == [0, 10, 20, 30, 40]
    assert ds["date"].dt.strftime("%Y-%j").values.tolist() == [f"20{k}0-001" for k in range(5)]
    with pytest.warns(es.EpisimWarning, match="write '2040'"):
        by_year.forecast(2040, draws=0)
    numbered = es.fit(model, pd.DataFrame({"t": range(7, 12), "deaths": counts}), **arguments)
    assert numbered.forecast(2, draws=0, save_every=1)["data_time"].values.tolist() == [7, 8, 9]
    with pytest.raises(es.EpisimError, match="no dates"):
        numbered.forecast("2020-01-01")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t_end": "2019-01-01"}, "starts with the initial state"),
        ({"t_end": "03/04/2020"}, "Cannot read"),
        ({"t_end": "30"}, "Cannot read"),
        ({"draws": -1}, "draws"),
        ({"scenarios": {}}, "empty"),
        ({"scenarios": {"a": {"k": 1}}}, "from when"),
        ({"scenarios": {"a": {2025: {"k": 1}}}}, "outside the forecast"),
        ({"scenarios": {"a": {1: {"x": 1}}}}, "scenario 'a': Unknown parameter 'x'"),
        ({"scenarios": {"a": {1: {"k": "2*kk"}}}}, "Unknown name 'kk'"),
        ({"scenarios": {"a": {1: {"k": 1}, "2020-02-21": {"k": 2}}}}, "Two entries"),
    ],
)
def test_bad_forecasts_are_refused(fit, changes, message):
    with pytest.raises(es.EpisimError, match=message):
        fit.forecast(**{"t_end": 30} | changes)


def test_a_saved_fit_reports_and_forecasts_as_the_original():
    fit = es.fit(MODEL, CASES, **ARGUMENTS | {"loss": "negative_binomial", "starts": 1})
    fit.to_netcdf("fit.nc")
    loaded = es.load_fit("fit.nc")
    assert repr(loaded) == repr(fit)
    first, second = (each.forecast(5, seeds=2, draws=2).compute() for each in (fit, loaded))
    xr.testing.assert_identical(first, second)
    with pytest.raises(es.EpisimError, match="exists already"):
        fit.to_netcdf("fit.nc")


def test_a_fit_of_format_1_opens_whole_and_forecasts(fit):
    # The first release wrote it, from the same call as `fit`.
    path = DATA / "fit_format_1.nc"
    stored, old = xr.load_dataset(path), es.load_fit(path)
    assert stored.attrs["episim_fit_format_version"] == 1
    assert old.summary()["ci_low"].tolist() == stored["ci_low"].values.tolist()
    assert old.aic == pytest.approx(fit.aic)
    old.to_netcdf("again.nc")
    first, second = (each.forecast(9, seeds=2, draws=5) for each in (fit, es.load_fit("again.nc")))
    for name in ("k", "x", "deaths"):
        np.testing.assert_allclose(second[name], first[name], rtol=1e-4)


def test_other_files_are_not_taken_for_fits(fit):
    fit.dataset.assign_attrs(episim_fit_format_version=3).to_netcdf("later.nc")
    fit.dataset.drop_vars("observed").to_netcdf("part.nc")
    Path("text.nc").write_text("beta")
    for name, message in {"later": "Upgrade", "part": "whole fit", "text": "Cannot read"}.items():
        with pytest.raises(es.EpisimError, match=message):
            es.load_fit(f"{name}.nc")


def test_plot_shows_data_fit_and_residuals(fit):
    import holoviews as hv

    plot = fit.plot()
    observed, residuals = (
        points.dimension_values(1) for points in plot.traverse(specs=[hv.Scatter])
    )
    curve, _ = plot.traverse(specs=[hv.Curve])
    assert observed.tolist() == CASES.tolist()
    np.testing.assert_array_equal(curve.dimension_values(1), fit.dataset["fitted"][0])
    assert (np.sign(residuals) == np.sign(observed - curve.dimension_values(1))).all()
    assert hv.render(plot, backend="bokeh").children


def run(line):
    Path("model.toml").write_text(MODEL.to_toml())
    CASES.to_csv("cases.csv")
    return CliRunner().invoke(main, ["fit", "model.toml", "cases.csv", *line.split()])


def test_command_prints_saves_and_draws(fit):
    line = "--incidence deaths=k*x --estimate k=0.01:1 --estimate x=10:1e4 --loss poisson"
    result = run(f"{line} --period day --set sigma=0.3 -o fit.nc --plot fit.png")
    assert result.exit_code == 0, result.output
    assert repr(fit) in result.output
    assert es.load_fit("fit.nc").model.params == {"k": fit.params["k"], "sigma": 0.3}
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in run(f"{line} -o fit.nc").output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--estimate k=0:1", "--observe or with --incidence"),
        ("--observe deaths --estimate k=0:1", "in_bed=I"),
        ("--observe deaths=x --estimate k=1", "k=0.1:2"),
        ("--observe deaths=x --estimate k=0:1 --period 7", "describe counts"),
        ("--observe deaths=x --estimate sigma=0:1", "noise intensity"),
        ("--observe deaths=x --estimate k=0:1 --plot fit.doc", ".png"),
    ],
)
def test_command_refuses_in_one_message(line, message):
    result = run(line)
    assert result.exit_code == 1
    assert result.output.startswith("Error: ")
    assert message in result.output

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from support import FREE, coarse_steps, failing_paths, nothing_computed

import episim as es

METHODS = ["persistence_in_mean", "running_mean", "stationary_histogram", "extinction", "verdict"]
SWEEP = {"beta": [0.5, 0.9, 1.3], "sigma_beta": [0.1, 0.2]}


@pytest.fixture(scope="module")
def lazy():
    return es.simulate(
        "sis_levy", params=SWEEP, seeds=40, t_end=60, chunks={"seed": 16, "parameter": 4}
    )


@pytest.fixture(scope="module")
def ds(lazy):
    return lazy.compute()


@pytest.mark.parametrize("method", [*METHODS, "step_check"])
def test_diagnostics_are_lazy_and_survive_files_and_rechunking(lazy, ds, method):
    with nothing_computed():
        result = getattr(lazy.epi, method)()
    assert result.chunks
    expected = getattr(ds.epi, method)().compute()
    lazy.to_netcdf("run.nc")
    with xr.open_dataset("run.nc") as plain, xr.open_dataset("run.nc", chunks={"time": 50}) as cut:
        for found in (result, getattr(plain.epi, method)(), getattr(cut.epi, method)()):
            xr.testing.assert_allclose(found.compute(), expected, atol=1e-12)
    result.to_netcdf("result.nc")
    load = xr.load_dataarray if isinstance(result, xr.DataArray) else xr.load_dataset
    xr.testing.assert_identical(load("result.nc"), result.compute())


@pytest.mark.parametrize("method", [*METHODS, "step_check"])
def test_diagnostics_commute_with_selection(lazy, ds, method):
    options = {"range": (0, 1)} if method == "stationary_histogram" else {}

    def diagnose(source):
        return getattr(source.epi, method)(**options).compute()

    whole = diagnose(ds)
    for select in (
        lambda x: x.isel(model=0, parameter=3),
        lambda x: x.epi.sel(sigma_beta=0.2),
        lambda x: x.epi.grid(),
        lambda x: x.epi.grid().isel(beta=1),
    ):
        xr.testing.assert_allclose(diagnose(select(lazy)), select(whole), atol=1e-12)
    assert "seed" not in diagnose(lazy.isel(seed=0)).dims


def test_persistence_in_mean_is_a_t_interval_of_trapezoid_averages(ds):
    found = ds.epi.persistence_in_mean(burn_in=20)
    averages = ds["I"].sel(time=slice(20, None)).integrate("time") / 40
    np.testing.assert_allclose(found["time_average"], averages)
    interval = stats.ttest_1samp(averages, 0, axis=-1).confidence_interval()
    np.testing.assert_allclose([found["ci_low"], found["ci_high"]], interval)
    np.testing.assert_allclose(found["stderr"], stats.sem(averages, axis=-1))


def test_published_bounds_appear_only_where_a_sound_theorem_applies(ds):
    found = ds.epi.persistence_in_mean().epi.sel(sigma_beta=0.2).squeeze()
    np.testing.assert_allclose(found["lower_bound"], [np.nan, np.nan, 0.20546875])
    np.testing.assert_allclose(found["upper_bound"], [np.nan, np.nan, 0.675])
    assert es.simulate("sis_vertical").epi.persistence_in_mean()["lower_bound"].isnull().all()
    repaired = es.simulate("siqr_levy").epi.persistence_in_mean("R")["lower_bound"]
    assert repaired.values.item() == pytest.approx(0.064496212)
    summed = es.simulate("siri_levy", example="table2").epi.persistence_in_mean()["lower_bound"]
    assert summed.values.item() == pytest.approx(0.3337282569 + 0.249983713)


def test_the_population_leaves_out_auxiliary_states():
    ds = es.simulate("sir_delay", seeds=3, t_end=5).compute()
    expected = ds.assign(people=ds["S"] + ds["I"]).epi.running_mean("people")
    xr.testing.assert_equal(ds.epi.running_mean("population"), expected)


def test_running_mean_is_the_integral_over_the_time(ds):
    expected = cumulative_trapezoid(ds["I"], ds["time"]) / ds["time"].values[1:]
    np.testing.assert_allclose(ds.epi.running_mean()[..., 1:], expected)
    assert (ds.epi.running_mean()[..., 0] == 0.04).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"log": True},
        {"range": (0.1, 0.6)},
        {"range": (1e-4, 1), "log": True},
        {"bins": [0, 0.1, 1]},
    ],
)
def test_histograms_count_as_numpy_does(lazy, ds, options):
    found = lazy.epi.stationary_histogram(**options).compute().isel(model=0, parameter=3)
    values = ds["I"].isel(parameter=3).sel(time=slice(30, None))
    edges = np.append(found["left"], found["right"][-1])
    shares = np.histogram(values, edges)[0] / values.size
    np.testing.assert_allclose(found["density"] * np.diff(edges), shares, atol=1e-12)
    assert found["outside"] == pytest.approx(1 - shares.sum(), abs=1e-12)
    assert (found["outside"] > 1e-9) == ("range" in options)


@settings(max_examples=30)
@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=12),
    bins=st.integers(1, 20),
    chunk=st.integers(1, 5),
)
def test_an_automatic_range_holds_all_values_whatever_the_chunks(values, bins, chunk):
    data = xr.Dataset({"x": (("seed", "time"), np.array(values)[:, None])}, {"time": [0.0]})
    whole = data.epi.stationary_histogram("x", bins=bins)
    xr.testing.assert_allclose(
        data.chunk(seed=chunk).epi.stationary_histogram("x", bins=bins), whole
    )
    assert whole["left"][0] <= min(values) + 1e-280
    assert max(values) <= whole["right"][-1]
    assert (whole["density"] * (whole["right"] - whole["left"])).sum() == pytest.approx(1)


def test_a_histogram_at_one_time_and_its_drift():
    model = es.Model("ramp", {"x": "1"}, initial={"x": 0})
    ramp = es.simulate(model, seeds=2, t_end=10, save_every=1).compute()
    assert ramp.epi.stationary_histogram(bins=[0, 7.5, 11])["drift"].item() == 1
    for one in (
        ramp.epi.stationary_histogram(bins=[0, 2.5, 3.5], at=3),
        ramp.sel(time=3).epi.stationary_histogram(bins=[0, 2.5, 3.5]),
    ):
        assert one["density"].values.ravel().tolist() == [0, 1]
    assert es.simulate("sis_gray", seeds=200).epi.stationary_histogram()["drift"] < 0.03


def test_extinction_times_of_a_known_decay_and_of_a_dip_that_returns():
    model = es.Model("dip", {"I": "where(t < turn, -1, 1)*I"}, infected=["I"], initial={"I": 5})
    ds = es.simulate(model, params={"turn": [99, 20]}, seeds=4, t_end=40, save_every=0.5, dt=0.05)
    found = ds.epi.extinction().compute().isel(model=0)
    np.testing.assert_allclose(found["mean_growth_rate"], [-1, 1], rtol=1e-5)
    np.testing.assert_array_equal(found["extinction_time"][:, 0], [14, np.nan])  # ln 1e6 = 13.8
    np.testing.assert_array_equal(found["survival"], [found["time"] < 14, found["time"] >= 0])
    late = ds.sel(time=slice(10, None)).epi.extinction()  # the threshold still refers to t = 0
    assert late["extinction_time"][0, 0, 0] == 14
    assert ds.epi.extinction(threshold=5 / math.e**2.2)["extinction_time"][0, 0, 0] == 2.5


def test_the_extinction_probability_has_a_wilson_interval(ds):
    found = ds.epi.extinction().isel(model=0)
    assert len(np.unique(found["probability"])) > 1
    for k, count in enumerate(found["extinction_time"].count("seed").values):
        interval = stats.binomtest(count, 40).proportion_ci(method="wilson")
        assert (found["probability_low"][k], found["probability_high"][k]) == pytest.approx(
            interval
        )
    np.testing.assert_allclose(found["survival"][:, -1], 1 - found["probability"], atol=1e-15)


@coarse_steps
@failing_paths
def test_failed_paths_are_left_out_and_counted():
    ds = es.simulate(
        "sis_gray", params={"sigma_beta": 0.008}, scheme="euler", dt=0.25, t_end=50
    ).compute()
    kept = ds.isel(seed=ds["failed"].values.ravel() == 0)
    assert 10 < kept.sizes["seed"] < 90
    for method in ("persistence_in_mean", "extinction", "stationary_histogram"):
        ours, theirs = (
            getattr(x.epi, method)().drop_dims("seed", errors="ignore") for x in (ds, kept)
        )
        xr.testing.assert_allclose(ours, theirs)
    assert ds.epi.extinction()["seeds_used"] == kept.sizes["seed"]


@coarse_steps
def test_the_step_check_tells_a_coarse_step_from_a_fine_one():
    model = es.Model(
        "ou", {"x": "-x"}, diffusion={"W": {"x": "1"}}, bounds={"x": FREE}, initial={"x": 0}
    )
    run = {"seeds": 400, "t_end": 400, "scheme": "euler"}
    coarse, fine = (
        es.simulate(model, dt=dt, **run).epi.step_check().compute() for dt in (0.4, 0.01)
    )
    square = coarse.sel(diagnostic="mean_square").squeeze()
    assert square["change"] == pytest.approx(1 / 1.8 - 1 / 1.6, abs=4 * square["stderr"].item())
    assert square["moved"]
    assert not fine["moved"].any()


def test_selection_forgives_rounding_but_not_a_wrong_value():
    result = es.r0("sis_levy", params={"beta": np.linspace(0, 3e-9, 31), "gamma": [0.1 + 0.2, 1]})
    assert result.epi.sel(beta=1.7e-9, gamma=0.3).item() == pytest.approx(1.7e-9 / 0.317)
    assert result.epi.sel(beta=[1e-9, 2e-9], model="sis_levy").shape == (4,)
    assert result.epi.sel(beta=slice(1e-9, 2e-9), gamma=1).shape == (1, 11)
    assert result.epi.grid().epi.sel(gamma=0.3).dims == ("model", "beta")
    with pytest.raises(es.EpisimError, match=r"nearest is 1\.7e-09"):
        result.epi.sel(beta=1.72e-9)
    with pytest.raises(es.EpisimError, match="Did you mean 'beta'"):
        result.epi.sel(bta=1)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("persistence_in_mean", {"variable": "J"}, "Unknown variable 'J'"),
        ("persistence_in_mean", {"burn_in": 60}, "leave 2 saved times"),
        ("extinction", {"burn_in": -1}, "0 or more"),
        ("extinction", {"threshold": -1}, "threshold is -1"),
        ("stationary_histogram", {"at": 0.123}, "not a saved time"),
        ("stationary_histogram", {"bins": 0}, "bins is 0"),
        ("stationary_histogram", {"range": (0, 1), "log": True}, "positive `range`"),
        ("stationary_histogram", {"range": (1, 0)}, "lower first"),
    ],
)
def test_bad_options_are_refused(lazy, method, options, message):
    with nothing_computed(), pytest.raises(es.EpisimError, match=message):
        getattr(lazy.epi, method)(**options)

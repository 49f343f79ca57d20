"""Results after arithmetic, masks and new labels, and with names that the package also uses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import coarse_steps, failing_paths

import episim as es
from episim._report import run_page

METHODS = ["persistence_in_mean", "stationary_histogram", "extinction", "verdict", "step_check"]
FIGURES = ["paths", "running_mean", "histogram", "log_prevalence", "survival"]


@pytest.fixture(scope="module")
def ds():
    sweep = {"beta": [0.3, 1.3]}
    return es.simulate("sis_levy", params=sweep, seeds=8, t_end=60, save_every=0.5).compute()


def assert_same_values(found, expected):
    found, expected = (x.compute().drop_vars(list(x.coords)) for x in (found, expected))
    xr.testing.assert_allclose(found, expected)


CHANGES = {
    "times 1000": lambda ds: ds * 1000,
    "by 1000": lambda ds: ds / 1000,
    "sum": lambda ds: ds + ds,
    "one state": lambda ds: ds.assign(I=1000 * ds["I"]),
    "late part": lambda ds: ds.sel(time=slice(10, None)) * 1000,
    "mean": lambda ds: ds.mean("seed", keep_attrs=True),
    "coarsened": lambda ds: ds.coarsen(time=11).mean(),
    "interpolated": lambda ds: ds.interp(time=np.arange(0.2, 60)),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_changed_paths_are_averaged_but_not_set_beside_theory(ds, change, lazy):
    changed = CHANGES[change](ds.chunk(seed=4) if lazy else ds).assign_attrs(ds.attrs)
    for method in ("extinction", "verdict", "step_check"):
        with pytest.raises(es.EpisimError, match=r"no longer the logarithm|do not start|original"):
            getattr(changed.epi, method)().compute()
    found = changed.epi.persistence_in_mean().compute()
    late = changed["I"].sel(time=slice(found.attrs["burn_in"], None))
    expected = late.integrate("time") / np.ptp(late["time"].values)
    np.testing.assert_allclose(found["time_average"], expected)
    assert found["lower_bound"].isnull().all()
    assert "noise-free" not in [x.label for x in changed.isel(parameter=1).epi.plot.paths()]


def test_a_whole_result_can_be_multiplied_by_a_head_count():
    ds = es.simulate("sis_switching", seeds=2, t_end=5).compute()
    np.testing.assert_array_equal((ds * 60_000_000)["I"], ds["I"] * 6e7)


def test_the_mends_for_rescaled_states_work(ds):
    counts = ds.assign(I=1000 * ds["I"])
    counts = counts.assign(log_infected=np.log(counts["I"]))
    with pytest.raises(es.EpisimError, match=r"extinction\(threshold="):
        counts.epi.extinction()
    assert_same_values(counts.epi.extinction(threshold=1000 * 0.04e-6), ds.epi.extinction())


def test_the_logarithm_of_a_whole_result_is_refused(ds):
    with np.errstate(all="ignore"):
        logs = np.log(ds).assign_attrs(ds.attrs)
    with pytest.raises(es.EpisimError, match="changed `failed`"):
        logs.epi.persistence_in_mean()
    mended = ds.assign(x=np.log(ds["I"])).epi.persistence_in_mean("x")
    assert_same_values(mended["estimate"], ds.epi.persistence_in_mean("log_infected")["estimate"])


def test_a_sum_that_marks_every_path_as_failed_is_refused(ds):
    raised = (ds + 1).assign_attrs(ds.attrs)
    with pytest.raises(es.EpisimError, match="marks every path"):
        raised.epi.persistence_in_mean()
    found = raised.drop_vars("failed").epi.persistence_in_mean()["estimate"]
    np.testing.assert_allclose(found, ds.epi.persistence_in_mean()["estimate"] + 1)


def test_single_precision_is_no_edit(ds):
    found = ds.astype("float32").assign_attrs(ds.attrs).epi.verdict()
    assert found["simulated"].values.tolist() == ds.epi.verdict()["simulated"].values.tolist()


def test_the_step_check_does_not_take_an_edit_for_an_error_of_the_step():
    model = es.Model("ramp", {"x": "1"}, initial={"x": 0})
    doubled = es.simulate(model, seeds=1, t_end=10).compute()
    doubled["x"] *= 2
    with pytest.raises(es.EpisimError, match=r"ds\.epi\.rerun"):
        doubled.epi.step_check().compute()
    assert not doubled.epi.rerun().epi.step_check()["moved"].any()


@pytest.mark.parametrize("method", METHODS)
def test_masks_and_gaps_give_the_answer_of_the_selection(ds, method):
    def diagnose(source):
        return getattr(source.epi, method)().compute()

    late = diagnose(ds.sel(time=slice(10.5, None)))
    masked = ds.where(ds["time"] > 10)
    assert_same_values(diagnose(ds.where(ds["time"] > 10, drop=True)), late)
    assert_same_values(diagnose(masked.dropna("time", how="all", subset=["I"])), late)
    padded = diagnose(ds.reindex(time=np.arange(0, 70, 0.25), seed=range(12)))
    assert_same_values(
        padded.sel({k: ds[k] for k in ("seed", "time") if k in padded.dims}), diagnose(ds)
    )
    if method != "verdict":
        some = (diagnose(x) for x in (ds.where(ds["seed"] < 5), ds.isel(seed=slice(5))))
        assert_same_values(*(x.drop_dims("seed", errors="ignore") for x in some))


@pytest.mark.parametrize("method", ["persistence_in_mean", "running_mean", "extinction", "verdict"])
def test_paths_with_holes_are_refused(ds, method):
    for holed in (
        ds.where(ds["I"] > 0.01),
        ds.where(ds["time"] != 45),
        ds.assign(I=ds["I"].where(ds["time"] < 50)),
    ):
        with pytest.raises(es.EpisimError, match="hold NaN at some of their times"):
            getattr(holed.epi, method)().compute()


@pytest.mark.parametrize("method", [*METHODS, "running_mean", "rerun"])
def test_dates_may_label_the_times(ds, method):
    dates = pd.Timestamp("2020") + pd.to_timedelta(ds["time"].values, "D")
    found = getattr(ds.assign_coords(time=dates).epi, method)()
    assert_same_values(found, getattr(ds.epi, method)())
    assert "time" not in found.dims or (found["time"] == dates).all()


def test_dated_paths_are_drawn_by_date_and_resampled_ones_are_refused(ds):
    dated = ds.assign_coords(time=pd.Timestamp("2020") + pd.to_timedelta(ds["time"].values, "D"))
    assert dated.isel(parameter=0).epi.plot.paths().get(0).kdims[0].name == "date"
    with pytest.raises(es.EpisimError, match="holds dates"):
        dated.resample(time="7D").mean().epi.persistence_in_mean()


def test_shifted_times_keep_their_window_and_their_paths(ds):
    shifted = ds.assign_coords(time=ds["time"] - 2000)
    for method in ("persistence_in_mean", "verdict", "step_check", "rerun"):
        assert_same_values(getattr(shifted.epi, method)(), getattr(ds.epi, method)())
    assert_same_values(
        shifted.epi.persistence_in_mean(burn_in=-1990), ds.epi.persistence_in_mean(burn_in=10)
    )


def test_the_default_window_starts_halfway_from_the_start():
    ds = es.simulate("sis_levy", t_start=-20, t_end=60, seeds=2)
    assert ds.sel(time=slice(0, None)).epi.persistence_in_mean().attrs["burn_in"] == 20


def logistic(rate="a", state="I", size=1.0, day=1.0):
    return es.Model(
        "logistic",
        {state: f"{rate}*{state}*(1 - {state}/size) - loss*{state}"},
        diffusion={"W": {state: f"noise*{state}"}},
        infected=[state],
        params={rate: 1 / day, "loss": 0.5 / day, "noise": 0.1 / day**0.5, "size": size},
        initial={state: 0.1 * size},
    )


NAMES = """level sample draw row moment feature diagnostic x wrt equilibrium left center right value
stderr estimate density threshold exponent method reason exact survival shown mean variable R0 z
quantiles date""".split()  # noqa: SIM905


def test_parameters_may_have_any_names():
    table = pd.DataFrame({"a": [0.2, 1.0], **{name: [1.0, 2.0] for name in NAMES}})
    model = logistic().replace(params={"size": f"1 + 1e-30*({' + '.join(NAMES)})"})
    run = {"seeds": 8, "t_end": 40, "save_every": 2, "dt": 0.1}
    named = es.simulate(model, params=table, **run).compute()
    plain = es.simulate(logistic(), params=table[["a"]], **run).compute()
    for method in METHODS:
        found = getattr(named.epi, method)()
        assert_same_values(found, getattr(plain.epi, method)())
        for name in NAMES:
            assert found.get(f"swept_{name}", found.get(name)).values.tolist() == [1, 2]
    for figure in FIGURES:
        assert len(getattr(named.epi.plot, figure)()) == 2
    np.testing.assert_allclose(es.r0(model, params=table), [[0.4, 2]])
    for theory in (es.sensitivity, es.equilibria, es.invasion_exponent):
        assert theory(model, params=table).sizes["parameter"] == 2
    density = es.stationary_density(model, x=[0.5], params=table[1:])
    assert (density["x"].item(), density["swept_x"].item()) == (0.5, 2)


@pytest.mark.parametrize("name", ["level", "sample", "row", "diagnostic", "stderr", "survival"])
def test_a_dimension_of_a_grid_may_have_any_name(name):
    def grid(rate):
        sweep = {rate: [0.2, 1.0], "loss": [0.5, 0.6]}
        ds = es.simulate(logistic(rate), params=sweep, seeds=8, t_end=40, save_every=2)
        return ds.compute().epi.grid()

    named, plain = grid(name), grid("a")
    for method in METHODS:
        found = getattr(named.epi, method)()
        found = found.rename({f"swept_{name}" if f"swept_{name}" in found.dims else name: "a"})
        assert_same_values(found, getattr(plain.epi, method)())
    for figure in FIGURES:
        assert len(getattr(named.epi.plot, figure)(widgets=figure == "paths")) == 4
    assert named.epi.plot.phase_diagram().get(0).kdims[0].name == name


@pytest.mark.parametrize("name", ["level", "sample", "density", "estimate", "exponent", "value"])
def test_a_state_may_have_any_name(name):
    named, plain = (
        es.simulate(logistic(state=k), seeds=8, t_end=40).compute() for k in (name, "I")
    )
    for method in METHODS:
        assert_same_values(getattr(named.epi, method)(), getattr(plain.epi, method)())
    for figure in FIGURES:
        assert len(getattr(named.epi.plot, figure)()) == len(getattr(plain.epi.plot, figure)())


def test_a_report_shows_a_parameter_that_is_named_like_a_result():
    ds = es.simulate(logistic("exponent"), params={"exponent": [0.25, 1.5]}, seeds=8, t_end=20)
    page = run_page(ds)
    assert all(f">{text}<" in page for text in ("0.25", "1.5", "-0.255", "0.995"))


@pytest.mark.parametrize(("size", "day"), [(1e12, 1), (1e-12, 1), (1, 86400)])
def test_units_change_no_diagnostic(size, day):
    def diagnose(size, day):
        ds = es.simulate(
            logistic(size=size, day=day),
            params={"a": [0.1 / day, 1 / day]},
            seeds=16,
            times=np.arange(101.0) * day,
            dt=0.125 * day,
        ).compute()
        counted = ds.epi.stationary_histogram(range=(0, size))
        return [
            ds.epi.persistence_in_mean()["estimate"].values / size,
            ds.epi.extinction()["extinction_time"].values / day,
            counted["density"].values * size,
            ds.epi.step_check()["moved"].values,
            ds.epi.verdict()["simulated"].values == "persistence",
            ds.epi.verdict()["simulated"].values == "extinction",
        ]

    for found, expected in zip(diagnose(size, day), diagnose(1, 1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@coarse_steps
@pytest.mark.parametrize("seeds", [1, 2])
def test_without_noise_the_step_is_judged_by_the_change(seeds):
    model = es.Model("growth", {"x": "x"}, initial={"x": 1})
    coarse, fine = (
        es.simulate(model, seeds=seeds, times=[0, 1, 2], dt=dt, scheme="euler").epi.step_check()
        for dt in (0.5, 1e-4)
    )
    exact = [((1 + h) ** (1 / h) + (1 + h) ** (2 / h)) / 2 for h in (0.5, 0.25)]
    assert coarse["change"].values.flat[0] == pytest.approx(exact[1] - exact[0])
    assert coarse["moved"].all()
    assert not fine["moved"].any()


def test_one_random_path_never_clears_the_step():
    found = es.simulate("sis_gray", seeds=1).epi.step_check()
    assert found["moved"].all()
    assert found["stderr"].isnull().all()


@coarse_steps
@failing_paths
def test_paths_that_fail_never_clear_the_step():
    model = es.Model("decay", {"x": "-x"}, initial={"x": 1})
    for dt in (1.5, 3):  # Euler overshoots zero at the step, or at both steps
        ds = es.simulate(model, seeds=2, t_end=30, dt=dt, scheme="euler")
        assert ds.epi.step_check()["moved"].all()

"""Joined runs against the same runs diagnosed one at a time."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import DATA, nothing_computed

import episim as es
from episim._report import run_page

pytestmark = pytest.mark.filterwarnings(
    "ignore:In a future version of xarray:FutureWarning",
    "ignore:.*Zarr",
    "ignore:variable .* has data in the form of a dask array",
)

METHODS = ["persistence_in_mean", "extinction", "verdict", "step_check", "rerun"]
GRAY = es.get_model("sis_gray")


def run(model="sis_levy", **options):
    return es.simulate(model, **{"seeds": 8, "t_end": 60, "save_every": 0.5} | options).compute()


def decay(rate):
    return es.Model("decay", {"I": rate}, infected=["I"], params={"k": 0.5}, initial={"I": 1})


def assert_same(found, expected):
    """Compare values, whatever the labels and the dimensions of length one."""
    found, expected = found.compute().squeeze(), expected.compute().squeeze()
    for name, wanted in expected.items():
        values = found[name].transpose(*wanted.dims).values
        if wanted.dtype.kind == "f":
            np.testing.assert_allclose(values, wanted, rtol=1e-9, atol=1e-14, err_msg=name)
        else:
            np.testing.assert_array_equal(values, wanted, err_msg=name)


def assert_each_has_its_own(joined, dim, runs, methods=METHODS):
    for method in methods:
        together = getattr(joined.epi, method)().compute()
        start = 0
        for alone in runs:
            here = {dim: slice(start, start := start + alone.sizes.get(dim, 1))}
            expected = getattr(alone.epi, method)().compute()
            for found in (together.isel(here), getattr(joined.isel(here).epi, method)()):
                own = {k: alone[k].values for k in ("seed", "time") if k in found.dims}
                assert_same(found.sel(own), expected)


@pytest.fixture(scope="module")
def pair():
    return run(params={"beta": 1.3}), run(params={"beta": 0.3})


@pytest.mark.parametrize(
    "dim", ["run", "model", "parameter", pd.Index([1.3, 0.3], name="beta")], ids=str
)
def test_runs_joined_along_any_dimension_keep_their_own_theory(pair, dim):
    joined = xr.concat(pair, dim)
    assert_each_has_its_own(joined, getattr(dim, "name", dim), pair)
    found = joined.epi.verdict()
    assert np.diff(found["exponent"].values.ravel()) == pytest.approx(0.3 - 1.3)
    assert not found["conflict"].any()


DIFFERENCES = {
    "fixed values of a sweep": [{"params": {"beta": [0.9, 1.3], "gamma": g}} for g in (0.3, 2.0)],
    "swept values": [{"params": {"beta": b}} for b in ([0.3, 0.9], [1.3, 2.0])],
    "swept names": [{"params": {"beta": [0.3, 1.3]}}, {"params": {"gamma": [0.2, 2.0]}}],
    "initial values": [{"params": {"beta": 0.3}, "initial": {"I": x}} for x in (0.5, 1e-9)],
    "equations": [{"model": decay(rate)} for rate in ("-k*I", "k*I*(2 - I)")],
    "steps": [{"dt": 0.05}, {"dt": 0.02, "scheme": "euler"}],
    "saved times": [{"params": {"beta": b}, "save_every": None} for b in (1.3, 0.3)],
    "horizons": [{"params": {"beta": 0.3}, "t_end": t} for t in (40, 80)],
    "seeds": [{"seeds": range(9)}, {"seeds": range(5, 15), "params": {"beta": 0.3}}],
}


@pytest.mark.parametrize("difference", DIFFERENCES)
def test_runs_may_differ_in_anything(difference):
    runs = [run(**options) for options in DIFFERENCES[difference]]
    assert_each_has_its_own(xr.concat(runs, "run", join="outer"), "run", runs)


@pytest.mark.parametrize("options", [{}, {"coords": "minimal", "compat": "override"}])
def test_relabelled_sweeps_are_concatenated_merged_and_combined(options):
    runs = [run(dt=0.05, **setting) for setting in DIFFERENCES["fixed values of a sweep"]]
    runs[1] = runs[1].assign_coords(parameter=[2, 3])
    joins = [
        xr.merge(runs, join="outer", compat="no_conflicts"),
        xr.concat(runs, "parameter", **options),
        xr.combine_by_coords(runs, combine_attrs="drop", **options),
    ]
    for joined in joins:
        assert_each_has_its_own(joined, "parameter", runs, ["persistence_in_mean", "verdict"])


def test_different_models_are_merged_and_leave_gaps_along_a_new_dimension():
    runs = [run("sir_levy", save_every=2), run("sis_levy")]
    merged = xr.merge(runs, join="outer", compat="no_conflicts")
    assert_each_has_its_own(merged, "model", runs)
    assert list(merged.epi.models) == ["sir_levy", "sis_levy"]
    found = xr.concat(runs, "run", join="outer").epi.verdict().compute().isel(parameter=0)
    exponents = [alone.epi.verdict()["exponent"].values.item() for alone in runs]
    np.testing.assert_array_equal(
        found["exponent"], [[exponents[0], np.nan], [np.nan, exponents[1]]]
    )


@pytest.mark.parametrize("dim", ["run", "parameter"])
@pytest.mark.parametrize("difference", ["saved times", "seeds", "swept values"])
def test_files_with_their_default_times_are_opened_together(difference, dim):
    runs = [run(**options | {"save_every": None}) for options in DIFFERENCES[difference]]
    for k, alone in enumerate(runs):
        alone.to_netcdf(f"{k}.nc")
    with xr.open_mfdataset("?.nc", combine="nested", concat_dim=dim, join="outer") as joined:
        assert_each_has_its_own(joined, dim, runs, ["persistence_in_mean", "extinction"])


@pytest.mark.parametrize("form", ["plain", "streamed", "zarr", "many files", "pickle"])
def test_the_record_survives_files(form):
    runs = [run(decay("-k*I"), save_every=2), run(decay("k*I*(2 - I)"), params={"k": 0.123456})]
    for k, alone in enumerate(runs):
        alone.to_netcdf(f"{k}.nc")
    joined = xr.open_mfdataset("?.nc", combine="nested", concat_dim="run", join="outer")
    with nothing_computed():
        joined.epi.extinction()
    if form == "plain":
        joined.to_netcdf("joined.nc")
    elif form == "streamed":
        joined.epi.to_netcdf("joined.nc", progress=False)
    if form == "zarr":
        joined.compute().drop_encoding().to_zarr("joined.zarr")
        joined = xr.open_zarr("joined.zarr")
    elif form == "pickle":
        joined = pickle.loads(pickle.dumps(joined.compute()))
    elif form != "many files":
        joined = xr.load_dataset("joined.nc")
    assert_each_has_its_own(joined, "run", runs, ["verdict", "rerun"])


@pytest.mark.parametrize("dim", ["run", "model", "parameter"])
def test_a_selection_keeps_its_run_when_labels_are_dropped(pair, dim):
    second = xr.concat(pair, dim).isel({dim: 1}, drop=True)
    for selected in (second, second.squeeze(drop=True), second[["I", "log_infected"]]):
        assert_same(selected.epi.verdict(), pair[1].epi.verdict())
        assert selected.epi.models["sis_levy"] == pair[1].epi.models["sis_levy"]
    with pytest.warns(es.EpisimWarning, match="describe the first only"):
        second.isel(seed=0).squeeze(drop=True).drop_vars(
            ["episim_run", "episim_setup"], errors="ignore"
        ).epi.verdict()


def test_models_are_not_given_by_a_name_that_two_runs_share(pair):
    with pytest.raises(es.EpisimError, match="Select one"):
        xr.concat(pair, "run").epi.models  # noqa: B018


def test_a_join_that_leaves_the_record_behind_is_refused_until_mended(pair):
    lost = xr.concat(pair, "run", coords="minimal", compat="override")
    with pytest.raises(es.EpisimError, match="coords='all'"):
        lost.epi.verdict()
    with pytest.warns(es.EpisimWarning, match="Theory is left out"):
        assert lost.epi.persistence_in_mean()["lower_bound"].isnull().all()
    mended = xr.concat(pair, "run", coords="all", compat="override")
    assert_each_has_its_own(mended, "run", pair, ["verdict"])


@pytest.mark.parametrize("dim", ["seed", "time"])
def test_different_runs_are_not_pooled(pair, dim):
    joined = xr.concat([pair[0].isel({dim: slice(4)}), pair[1].isel({dim: slice(4, None)})], dim)
    for method in (*METHODS, "stationary_histogram"):
        with pytest.raises(es.EpisimError, match=f"joined along `{dim}`"):
            getattr(joined.epi, method)()
    second = {dim: slice(4, None)}
    assert_same(joined.isel(second).epi.verdict(), pair[1].isel(second).epi.verdict())


@pytest.mark.parametrize("dim", ["seed", "time"])
def test_parts_of_one_run_make_the_whole(pair, dim):
    whole = pair[1]
    joined = xr.concat([whole.isel({dim: slice(4)}), whole.isel({dim: slice(4, None)})], dim)
    for method in (*METHODS, "stationary_histogram"):
        assert_same(getattr(joined.epi, method)(), getattr(whole.epi, method)())


@pytest.mark.parametrize("relabel", [False, True])
def test_repeated_seeds_count_once(relabel):
    joined = xr.concat([run(seeds=8), run(seeds=12), run(seeds=8)], "seed")
    joined = joined.assign_coords(seed=range(28)) if relabel else joined
    distinct = run(seeds=12)
    for method in ("persistence_in_mean", "extinction", "step_check", "stationary_histogram"):
        expected = getattr(distinct.epi, method)().drop_dims("seed", errors="ignore")
        assert_same(getattr(joined.epi, method)(), expected)
    np.testing.assert_array_equal(joined.epi.rerun()["I"], joined["I"])


def test_seeds_that_differ_only_beyond_a_float_are_distinct():
    ds = run(seeds=[2**63 + 1, 2**63 + 2])
    assert ds.epi.persistence_in_mean()["seeds_used"] == 2
    np.testing.assert_array_equal(ds.epi.rerun()["I"], ds["I"])


def test_more_seeds_at_other_times_are_pooled_at_the_common_times():
    first, second = run(dt=0.05), run(seeds=range(8, 16), save_every=2, dt=0.05)
    found = xr.concat([first, second], "seed", join="outer").epi.persistence_in_mean()
    assert_same(found, run(seeds=16, save_every=2, dt=0.05).epi.persistence_in_mean())


def test_histograms_of_runs_with_different_times_share_their_bins():
    runs = [run(**options) for options in DIFFERENCES["saved times"]]
    found = xr.concat(runs, "run", join="outer").epi.stationary_histogram()
    edges = np.append(found["left"], found["right"][-1])
    for k, alone in enumerate(runs):
        expected = np.histogram(alone["I"].sel(time=slice(30, None)), edges, density=True)[0]
        np.testing.assert_allclose(found["density"].isel(run=k).squeeze(), expected, atol=1e-9)


def test_joined_theory_keeps_its_runs():
    sweep = {"beta": [0.4, 1.6], "sigma_beta": [0.0, 1.0]}
    each = [es.invasion_exponent("sis_levy", params=sweep | {"gamma": g}) for g in (0.3, 0.9)]
    joined = xr.concat(each, "run")
    assert joined.isel(run=1).epi.models["sis_levy"].params["gamma"] == 0.9
    for drawn, alone in zip(joined.epi.plot.phase_diagram(), each, strict=True):
        expected = alone.epi.plot.phase_diagram()
        np.testing.assert_array_equal(list(drawn)[-1].array(), list(expected)[-1].array())
    numbers = [es.r0("sis_levy", params={"beta": [1, 2], "gamma": g}) for g in (0.3, 0.9)]
    found = xr.concat(numbers, "run").epi.sel(beta=2).values.ravel()
    np.testing.assert_allclose(found, [2 / 0.317, 2 / 0.917])
    assert len(xr.Dataset({"low": numbers[0], "high": numbers[1]})) == 2


def test_a_simulation_merges_with_its_own_theory(pair):
    exponent = es.invasion_exponent("sis_levy", params={"beta": 1.3})
    merged = xr.merge([pair[0], exponent], compat="no_conflicts")
    assert_same(merged.epi.verdict(), pair[0].epi.verdict())


@pytest.mark.parametrize("difference", ["saved times", "equations", "swept names"])
@pytest.mark.parametrize(
    "figure", ["paths", "running_mean", "histogram", "log_prevalence", "survival"]
)
def test_each_panel_is_the_figure_of_its_run(figure, difference):
    runs = [run(**options) for options in DIFFERENCES[difference]]
    drawn = list(getattr(xr.concat(runs, "run", join="outer").epi.plot, figure)())
    alone = [
        getattr(ds.isel(parameter=k).epi.plot, figure)()
        for ds in runs
        for k in ds["parameter"].values
    ]
    for panel, expected in zip(drawn, alone, strict=True):
        for layer, wanted in zip(panel, expected, strict=True):
            assert layer.label == wanted.label
            np.testing.assert_allclose(layer.dimension_values(1), wanted.dimension_values(1))


def test_a_report_has_a_row_for_each_joined_run():
    runs = [run(**options) for options in DIFFERENCES["saved times"]]
    page = run_page(xr.concat(runs, pd.Index(["high", "low"], name="season"), join="outer"))
    rows = [row for row in page.split("<tr>") if "0.423202" in row or "-0.576798" in row]
    assert [("high" in row, ">1.3<" in row, "extinction" in row) for row in rows] == [
        (True, True, False),
        (False, False, True),
    ]


def test_the_record_of_a_huge_sweep_is_small_and_follows_a_join():
    beta = np.linspace(0.001, 0.01, 10**5)
    each = [es.invasion_exponent(GRAY, params={"beta": beta, "gamma": g}) for g in (0.1, 0.2)]
    assert each[0]["episim_setup"].dims == ("model",)
    last = xr.concat(each, "parameter").isel(parameter=-1)
    assert last.epi.models["sis_gray"].params["gamma"] == 0.2
    lost = xr.concat(each, "parameter", coords="minimal", compat="override").isel(parameter=-1)
    with pytest.raises(es.EpisimError, match="coords='all'"):
        lost.epi.models  # noqa: B018


def test_a_long_description_is_stored_once():
    long = decay("-k*I").replace(description="x" * 100_000)
    runs = [run(long, params={"k": k}) for k in (0.5, 1.0)]
    assert len(runs[0]["episim_setup"].values.flat[0]) < 500
    found = xr.concat(runs, "run").epi.verdict()["exponent"]
    assert found.values.ravel().tolist() == [-0.5, -1.0]
    other = run(long.replace(description="y" * 100_000))
    with pytest.raises(es.EpisimError, match="too long to follow a join"):
        xr.concat([runs[0], other], "run").epi.verdict()


def test_a_model_made_from_the_catalogue_has_a_brief_record():
    changed = GRAY.without_noise().replace(name="mine")
    runs = [run(GRAY), run(changed)]
    assert len(runs[1]["episim_setup"].values.flat[0]) < len(runs[1].attrs["episim_models"]) / 2
    assert xr.concat(runs, "model").epi.models["mine"] == runs[1].epi.models["mine"]


@pytest.mark.parametrize("dim", ["run", "model", "parameter", "relabelled", "seed"])
def test_joined_files_of_format_1_say_that_the_record_cannot_follow(dim):
    stored = xr.load_dataset(DATA / "format_1.nc")
    joined = xr.concat([stored, stored], "parameter" if dim == "relabelled" else dim)
    if dim == "relabelled":
        joined = joined.assign_coords(parameter=range(joined.sizes["parameter"]))
    with pytest.raises(es.EpisimError, match=r"format [12]"):
        joined.epi.verdict()
    if dim == "seed":
        assert_same(joined.drop_duplicates("seed").epi.verdict(), stored.epi.verdict())


def test_a_file_of_format_1_does_not_take_the_record_of_a_newer_one():
    stored = xr.load_dataset(DATA / "format_1.nc")
    sweep = {"gamma": stored["gamma"].values}
    newer = es.simulate(DATA / "format_1.toml", params=sweep, seeds=stored["seed"], times=[0, 4])
    with pytest.raises(es.EpisimError, match="format 1 was joined with a newer one"):
        xr.concat([stored, newer], "run", join="outer").isel(run=0).epi.verdict()


def test_chunks_can_be_chosen_automatically(pair):
    for k, alone in enumerate(pair):
        alone.chunk("auto").to_netcdf(f"{k}.nc")
    with xr.open_mfdataset("?.nc", combine="nested", concat_dim="run", chunks="auto") as joined:
        assert_each_has_its_own(joined, "run", pair, ["verdict"])


def test_a_reader_without_episim_finds_each_runs_values(pair):
    xr.concat(pair, "run").to_netcdf("joined.nc")
    texts = xr.load_dataset("joined.nc")["episim_setup"].isel(seed=0).values.ravel()
    assert [json.loads(text)["model"]["params"]["beta"] for text in texts] == [1.3, 0.3]


def test_extinction_times_ignore_the_gaps_of_a_join():
    runs = [run(decay("-k*I"), save_every=every) for every in (0.25, 3)]
    found = xr.concat(runs, "run", join="outer").epi.extinction()["extinction_time"]
    crossing = math.log(1e6) / 0.5
    assert found.isel(seed=0).values.ravel().tolist() == [
        math.ceil(crossing / every) * every for every in (0.25, 3)
    ]

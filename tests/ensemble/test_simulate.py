import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FREE, assert_mean, kernel_calls, nothing_computed

import episim as es

DIMS = ("model", "parameter", "seed", "time")
RUN = {"params": {"beta_0": [0.9, 1.3, 2.0]}, "t_end": 10, "dt": 0.1}


@pytest.fixture(scope="module", params=["splitting", "euler"])
def whole(request):
    return es.simulate("sis_switching", seeds=21, scheme=request.param, **RUN).compute()


def assert_same_bits(a, b):
    xr.testing.assert_equal(a.drop_vars("parameter"), b.drop_vars("parameter"))


def test_a_sweep_is_a_labelled_grid_with_the_last_name_fastest():
    with nothing_computed():
        ds = es.simulate(
            "sir_levy",
            params={"beta": [1, 2], "gamma": 0.5},
            initial={"I": [0.1, 0.2, 0.3]},
            t_end=5,
        )
    assert {ds[name].dims for name in ("S", "I", "R", "log_infected")} == {DIMS}
    assert ds["beta"].values.tolist() == [1, 1, 1, 2, 2, 2]
    assert ds["initial_I"].values.tolist() == [0.1, 0.2, 0.3] * 2
    assert ds["time"].attrs["units"] == "day"
    assert ds.epi.models["sir_levy"].params["gamma"] == 0.5
    np.testing.assert_array_equal(ds["I"].isel(model=0, seed=0, time=0), ds["initial_I"])
    np.testing.assert_allclose(ds["log_infected"], np.log(ds["I"]), rtol=1e-14)


def test_a_table_gives_one_set_for_each_row():
    table = pd.DataFrame({"beta": [1.0, 2.0], "gamma": [0.1, 0.2]})
    np.testing.assert_allclose(es.r0("sis_levy", params=table)[0], [1 / 0.117, 2 / 0.217])


def test_a_string_may_bring_in_time_and_new_swept_parameters():
    model = es.Model("decay", {"x": "-k*x"}, initial={"x": 1})
    ds = es.simulate(model, params={"a": [1, 2], "k": "a*t"}, seeds=1, times=[1])
    np.testing.assert_allclose(ds["x"].squeeze(), np.exp([-0.5, -1]), rtol=1e-5)


def test_a_switched_name_can_be_given_one_value():
    fixed = es.r0("sis_switching", params={"beta": 2}).item()
    assert fixed == pytest.approx(2 / (0.517 * 2 / 3 + 0.334 / 3))


def test_models_with_different_states_share_one_dataset():
    names = ["sis_switching", "siri_levy", "siqr_levy"]
    ds = es.simulate(names, params={"mu": [0.1, 0.2]}, seeds=9, t_end=20, dt=0.05).compute()
    assert ds["Q"].isnull().all(DIMS[1:]).values.tolist() == [True, True, False]
    alone = es.simulate("siri_levy", params={"mu": [0.1, 0.2]}, seeds=9, t_end=20, dt=0.05)
    for method in ("persistence_in_mean", "running_mean", "extinction", "verdict", "step_check"):
        together = getattr(ds.epi, method)().sel(model=["siri_levy"]).compute()
        xr.testing.assert_allclose(together, getattr(alone.epi, method)().compute())
    assert (ds.epi.stationary_histogram()["outside"] < 1e-12).all()


@settings(max_examples=15)
@given(
    seeds=st.lists(st.integers(0, 20), min_size=1, max_size=21, unique=True),
    sets=st.lists(st.integers(0, 2), min_size=1, max_size=3, unique=True),
    chunks=st.fixed_dictionaries({"seed": st.integers(1, 21), "parameter": st.integers(1, 3)}),
    every=st.sampled_from([1, 7, 50]),
)
def test_a_path_ignores_other_paths_chunks_and_saved_times(whole, seeds, sets, chunks, every):
    part = whole.isel(seed=seeds, parameter=sets, time=slice(None, None, -every)).sortby("time")
    again = es.simulate(
        "sis_switching",
        params={"beta_0": part["beta_0"]},
        seeds=seeds,
        times=part["time"],
        dt=0.1,
        scheme=whole.attrs["scheme"],
        chunks=chunks,
    )
    assert_same_bits(again, part)


def test_saving_between_steps_leaves_the_path_alone(whole):
    times = np.sort([*whole["time"].values, 0.03, 3.21, 3.26, 6.41])
    again = es.simulate("sis_switching", seeds=21, scheme=whole.attrs["scheme"], times=times, **RUN)
    assert_same_bits(again.sel(time=whole["time"]), whole)


def test_a_time_between_steps_gets_that_times_value():
    model = es.Model(
        "clock",
        {"c": "1", "W": "0"},
        diffusion={"B": {"W": "1"}},
        bounds={"W": FREE},
        initial={"c": 0, "W": 0},
    )
    ds = es.simulate(model, times=[0.25, 1, np.pi], dt=1, seeds=40_000).compute().squeeze()
    np.testing.assert_allclose(ds["c"][0], ds["time"], rtol=1e-14)
    early, on_grid, late = ds["W"].values.T
    for product, covariance in ((early**2, 0.25), (early * on_grid, 0.25), (late**2, np.pi)):
        assert_mean(product, covariance)


def test_a_block_goes_on_from_where_it_stopped():
    from episim._engine.block import Block, Schedule, tabulate_inputs
    from episim._ensemble.graph import Recipe
    from episim._ensemble.sweep import make_sweep

    (case,) = make_sweep("sis_switching").cases()
    program = Recipe.of(case, "splitting").program()

    def run(*stops):
        block = Block(program, tabulate_inputs(program, case.values), {"$x0": 0.4}, np.arange(9))
        return [block.advance(Schedule(0.1, np.array([stop]), np.zeros(1))) for stop in stops][-1]

    np.testing.assert_array_equal(run(1, 7, 32, 45, 100), run(100))


def test_a_label_has_the_same_brownian_path_with_and_without_jumps():
    model = es.get_model("sis_levy")
    model = model.replace(
        drift={**model.drift, "W": "0"},
        diffusion={"Wb": {**model.diffusion["Wb"], "W": "1"}},
        bounds={**model.bounds, "W": FREE},
        initial={"W": 0},
    )
    ds = es.simulate([model, model.without_jumps()], params={"beta": [1, 2]}, seeds=5, t_end=10)
    paths = ds["W"].values
    assert abs(paths - paths[0, 0]).max() < 1e-12 < paths.std()


def test_all_64_bits_of_a_label_count():
    ds = es.simulate("sis_gray", seeds=[1, 1 + 2**32, 1 + 2**63, 2**64 - 1], times=[1])
    assert len(np.unique(ds["I"])) == 4
    assert ds["seed"].values[-1] == 2**64 - 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"t_end": 1, "save_every": 0.1}, [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]),
        ({"t_end": 1, "save_every": 0.3}, [0, 0.3, 0.6, 0.9, 1]),
        ({"t_end": 1, "dt": 0.25}, [0, 0.25, 0.5, 0.75, 1]),
        ({"t_end": 1000}, list(range(1001))),
        ({"times": [0]}, [0]),
    ],
)
def test_saved_times_are_those_asked_for(arguments, expected):
    assert es.simulate("sis_gray", **arguments)["time"].values.tolist() == expected


@settings(max_examples=40)
@given(st.floats(0.01, 1e4), st.none() | st.floats(1e-3, 0.5))
def test_default_times_are_even_and_end_at_the_horizon(t_end, dt):
    time = es.simulate("sis_gray", t_end=t_end, dt=dt)["time"].values
    assert (time[0], time[-1]) == (0, t_end)
    assert len(time) <= 1001
    np.testing.assert_allclose(np.diff(time), t_end / (len(time) - 1), rtol=1e-9)


def test_a_coarse_step_draws_a_warning():
    with pytest.warns(es.EpisimWarning, match="dt = 5 is too coarse"):
        es.simulate("sis_levy", dt=5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "sis_levi"}, "Did you mean 'sis_levy'"),
        ({"model": ["sis_levy", "sis_levy"]}, "Two models"),
        ({"model": "missing.toml"}, "Cannot read missing.toml"),
        ({"model": es.Model("m", {"x": "-k*x"}), "t_end": 1}, "'k', which has no value"),
        ({"model": es.Model("m", {"x": "1"}), "t_end": 1}, "no initial value"),
        ({"model": es.Model("m", {"x": "1"}), "initial": {"x": 1}}, "Give t_end"),
        (
            {"model": es.Model("m", {"x": "1/x"}), "initial": {"x": 0}, "t_end": 1},
            "drift of x is not",
        ),
        ({"example": "persistance"}, "Did you mean 'persistence'"),
        ({"params": {"bta": 1}}, "Did you mean 'beta'"),
        ({"params": {"I": 0.1}}, "Set it in `initial`"),
        ({"params": {"m": 0.1}}, "'m' is derived"),
        ({"params": {"beta": [1, -1]}}, "beta must be at least 0, but here beta = -1"),
        ({"params": {"beta": "sin(t)"}}, "beta must be at least 0, but here t = "),
        ({"params": {"jump_rate": -1}}, "jump_rate must be at least 0"),
        ({"params": {"beta": [1, np.nan]}}, r"params\['beta'\] holds nan"),
        ({"params": {"beta": []}}, "number of values"),
        ({"params": {"beta": [[1, 2]]}}, "flat list"),
        ({"params": {"beta": "1 +"}}, r"Cannot read params\['beta'\]"),
        ({"params": {"eta0": 1.5}}, "takes I out of its bounds.*eta0 = 1.5"),
        ({"params": {"beta": range(2000), "mu": range(2000)}}, "4,000,000 parameter sets"),
        ({"initial": {"I": 1.2}}, "within its bounds.*I = 1.2"),
        ({"initial": {"S": [0.2, 0.3]}}, "Unknown state 'S'"),
        ({"dt": -0.1}, "dt is -0.1"),
        ({"dt": 1e-12}, "steps, and the limit"),
        ({"t_end": np.inf}, "t_end is inf"),
        ({"save_every": 1e-9}, "Raise save_every"),
        ({"times": [2, 1]}, "increasing"),
        ({"times": [1], "save_every": 1}, "not both"),
        ({"seeds": 0}, "seeds is 0"),
        ({"seeds": 10**12}, "seeds is"),
        ({"seeds": [1, 1]}, "repeated"),
        ({"seeds": [-1]}, "whole numbers from 0"),
        ({"seeds": 10**7, "params": {"beta": np.linspace(1, 2, 10**4)}}, "chunks, and the limit"),
        ({"scheme": "eular"}, "Did you mean 'euler'"),
        ({"chunks": {"seeds": 3}}, "Did you mean 'seed'"),
        ({"model": "sirs_vertical", "initial": {"S": 0.9}}, r"S \+ I \+ R must be 1"),
        ({"model": "hbv_imprecise", "params": {"beta_lo": 0.9}}, "beta_lo must not exceed"),
        ({"model": "siri_levy", "params": {"eta_beta": 0.6}}, "eta_beta = 0.6"),
    ],
)
def test_bad_input_is_refused_before_any_computing(arguments, message):
    with nothing_computed(), pytest.raises(es.EpisimError, match=message):
        es.simulate(**{"model": "sis_levy"} | arguments)


def test_a_mark_with_no_mean_effect_is_refused():
    jumps = {"N": es.Jumps({"x": "exp(z)*x"}, 1, es.Exponential(1))}
    with pytest.raises(es.EpisimError, match="grows too fast"):
        es.simulate(es.Model("m", {"x": "0"}, jumps=jumps, initial={"x": 1}), t_end=1)


def test_each_chunk_is_simulated_once_and_only_if_needed():
    ds = es.simulate(
        "sis_switching", seeds=16, chunks={"parameter": 1, "seed": 8, "time": 40}, **RUN
    )
    epi = ds.epi
    diagnostics = [epi.persistence_in_mean(), epi.stationary_histogram(), epi.extinction()]
    diagnostics += [epi.running_mean(), epi.verdict()]
    jobs = {
        ds.compute: 6,
        lambda: ds.to_netcdf("plain.nc"): 6,
        lambda: epi.to_netcdf("streamed.nc", progress=False): 6,
        lambda: dask.compute(*diagnostics): 6,
        epi.sel(beta_0=1.3).compute: 2,
        epi.persistence_in_mean().epi.sel(beta_0=1.3).compute: 2,
    }
    for job, expected in jobs.items():
        with kernel_calls() as calls:
            job()
        assert calls.call_count == expected


def test_diagnostics_of_a_sweep_let_go_of_each_chunk():
    params, chunks = {"beta": np.linspace(0.06, 0.07, 10)}, {"parameter": 1, "seed": 8}
    epi = es.simulate(
        "sir_levy", params=params, seeds=80, t_end=2, save_every=0.1, chunks=chunks
    ).epi
    held = []

    def count(key, result, graph, state, worker):
        blocks = state["cache"].values()
        held.append(
            sum(
                isinstance(b, dict) or np.shape(b) == (1, 1, 8, 21)
                for b in blocks
                if isinstance(b, dict | np.ndarray)
            )
        )

    with Callback(posttask=count):
        results = (
            epi.persistence_in_mean(),
            epi.extinction(),
            epi.stationary_histogram(),
            epi.verdict(),
        )
        dask.compute(*results, scheduler="synchronous")
    assert 0 < max(held) < 10  # of 100 chunks


def test_tasks_of_a_huge_run_stay_small():
    with nothing_computed():
        ds = es.simulate("sir_levy", params={"beta": np.linspace(0.05, 0.1, 10**4)}, seeds=10**4)
    (some,) = dask.optimize(ds["I"].data[0, 77])
    assert max(len(pickle.dumps(task)) for task in dict(some.dask).values()) < 40_000

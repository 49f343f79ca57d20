import collections
import io
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from PIL import Image
from scipy import stats

import episim as es
from episim._engine.block import Block
from episim._plots import distributions, reduction, style

ALONG_TIME = ["paths", "running_mean", "log_prevalence", "survival"]
KINDS = [*ALONG_TIME, "histogram"]
# sis_gray has λ = βn − m − σ²n²/2, with n = 100 and m = 0.25.
PLANE = {"beta": np.linspace(0.002, 0.008, 7), "sigma_beta": np.linspace(0, 0.01, 5)}


def gray_exponent(beta, sigma):
    return 100 * beta - 0.25 - (100 * sigma) ** 2 / 2


def layer(frame, label):
    (found,) = [element for element in frame if element.label == label]
    return found


def heights(frame, label):
    return layer(frame, label).dimension_values(1)


def labels(frame):
    return {element.label for element in frame}


def option(frame, name):
    return frame.opts.get(backend="matplotlib").kwargs[name]


@pytest.fixture(autouse=True)
def _one_core():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def run():
    return es.simulate("sis_gray", seeds=60, t_end=100, save_every=1).compute()


@pytest.fixture(scope="module")
def sweep():
    values = {"mu": [0.02, 0.1], "gamma": [0.1, 0.3]}
    models = ["sis_gray", "siri_levy"]
    return es.simulate(models, params=values, seeds=12, t_end=20, save_every=1).compute()


@pytest.fixture(scope="module")
def walk():
    model = es.Model(
        "walk",
        {"x": "-x", "y": "-y"},
        diffusion={"W1": {"x": "1"}, "W2": {"y": "2"}},
        bounds={"x": (None, None), "y": (None, None)},
        initial={"x": 0, "y": 0},
    )
    return es.simulate(model, seeds=400, t_end=100, save_every=1).compute()


def test_paths_show_the_quantiles_the_first_seeds_and_the_logistic_curve(run):
    frame, values = run.epi.plot.paths(), run["I"].values[0, 0]
    np.testing.assert_allclose(heights(frame, "median"), np.median(values, axis=0))
    for label, levels in {"90% of paths": [0.05, 0.95], "50% of paths": [0.25, 0.75]}.items():
        drawn = [layer(frame, label).dimension_values(k) for k in (1, 2)]
        np.testing.assert_allclose(drawn, np.quantile(values, levels, axis=0))
    np.testing.assert_array_equal(heights(frame, "sample paths").reshape(3, -1)[:, :-1], values[:3])
    logistic = 50 / (1 + (50 / values[0, 0] - 1) * np.exp(-0.25 * run["time"].values))
    np.testing.assert_allclose(heights(frame, "noise-free"), logistic, rtol=1e-3)
    assert (option(frame, "xlabel"), option(frame, "ylabel")) == ("time (days)", "I: infected")


def test_failed_paths_are_left_out(run):
    marked = run.assign(failed=run["failed"].where(run["seed"] >= 20, 1))
    expected = np.median(run["I"].values[0, 0, 20:], axis=0)
    np.testing.assert_allclose(heights(marked.epi.plot.paths(), "median"), expected)
    with pytest.raises(es.EpisimError, match="every path failed"):
        run.assign(failed=run["failed"] + 1).epi.plot.histogram()


@pytest.mark.parametrize(("seeds", "chunk", "slack"), [(200, 7, 0), (40_000, 900, 0.005)])
def test_quantiles_of_chunks_have_the_right_ranks(seeds, chunk, slack):
    values = np.random.default_rng(1).lognormal(0, 3, (seeds, 4))
    values[::3, 1], values[:, 2] = np.nan, np.sort(values[:, 2])
    lazy = xr.DataArray(values, dims=("seed", "time")).chunk(seed=chunk)
    levels = np.array([0.05, 0.5, 0.95])
    found = reduction.quantiles(lazy, levels).values.T
    assert (found >= np.nanquantile(values, levels - slack, axis=0) * (1 - 1e-12)).all()
    assert (found <= np.nanquantile(values, levels + slack, axis=0) * (1 + 1e-12)).all()


@pytest.mark.parametrize("kind", [*KINDS, "joint", "phase_diagram"])
def test_lazy_data_is_simulated_once_and_drawn_like_computed_data(kind, monkeypatch):
    values = {"mu": [0.05, 0.1], "gamma": [0.2, 0.3]}
    lazy = es.simulate("siri_levy", params=values, seeds=48, t_end=5, chunks={"seed": 16})
    lazy = lazy if kind == "phase_diagram" else lazy.isel(parameter=[0, 3])
    arguments = {"joint": ["S", "I"], "paths": ["S", "I"]}.get(kind, [])
    expected = getattr(lazy.compute().epi.plot, kind)(*arguments)

    calls, advance = collections.Counter(), Block.advance

    def counted(block, schedule):
        out = advance(block, schedule)
        calls[out.tobytes()] += 1
        return out

    monkeypatch.setattr(Block, "advance", counted)
    figure = getattr(lazy.epi.plot, kind)(*arguments)
    assert len(calls) >= 3
    assert set(calls.values()) == {1}
    pairs = zip(*(f.traverse(specs=[hv.Element]) for f in (figure, expected)), strict=True)
    for drawn, wanted in pairs:
        np.testing.assert_allclose(drawn.array(), wanted.array(), rtol=1e-9)


@pytest.mark.parametrize("kind", ["paths", "histogram"])
def test_a_million_paths_are_drawn_in_little_memory(kind, monkeypatch):
    monkeypatch.setattr(distributions, "MAX_VALUES_IN_PANEL", 100_000)
    ds = es.simulate("sis_gray", seeds=10**6, t_end=20, save_every=1)[["I"]]
    ds["I"].data = da.random.default_rng(0).uniform(1, 2, ds["I"].shape, chunks=(1, 1, 25_000, -1))
    getattr(ds.isel(seed=slice(9)).epi.plot, kind)()  # imports and compiles
    tracemalloc.start()
    frame = getattr(ds.epi.plot, kind)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ds["I"].nbytes / 3
    label, truth, slack = ("median", 1.5, 0.005) if kind == "paths" else ("simulated", 1, 0.1)
    np.testing.assert_allclose(heights(frame, label), truth, atol=slack)


def test_running_mean_is_drawn_between_the_published_bounds():
    ds = es.simulate("sis_levy", seeds=21, t_end=200).compute()
    frame = ds.epi.plot.running_mean()
    final = np.median(np.trapezoid(ds["I"].values, ds["time"].values) / 200)
    assert heights(frame, "median")[-1] == pytest.approx(final)
    # From the source's Example 3: C′/(β − σ²/2) and −C/B.
    np.testing.assert_allclose(heights(frame, "published lower bound"), 0.263 / 1.28, rtol=1e-6)
    np.testing.assert_allclose(heights(frame, "published upper bound"), 0.513 / 0.76, rtol=1e-6)


def test_histogram_counts_the_second_half(run):
    bars = layer(run.epi.plot.histogram(bins=12), "simulated")
    values = run["I"].sel(time=slice(50, None)).values.ravel()
    expected = np.histogram(values, bars.edges)[0] / values.size / np.diff(bars.edges)
    np.testing.assert_allclose(bars["density"], expected)


@pytest.mark.parametrize("log", [False, True])
def test_histogram_and_exact_density_match_the_gamma_law(log):
    # The stationary law of dx = x(1 − x)dt + x/2 dW is Gamma(7, scale 1/8).
    model = es.Model("logistic", {"x": "x*(1 - x)"}, diffusion={"W": {"x": "x/2"}})
    ds = es.simulate(model, initial={"x": 1}, seeds=400, t_end=200, save_every=1)
    frame, law = ds.epi.plot.histogram(log=log, bins=30), stats.gamma(7, scale=1 / 8)
    for label, slack in {"exact density": 1e-4, "simulated": 0.05}.items():
        x = layer(frame, label).dimension_values(0)
        truth = law.pdf(10**x) * 10**x * np.log(10) if log else law.pdf(x)
        np.testing.assert_allclose(heights(frame, label), truth, atol=slack * truth.max())


def test_an_extinct_run_is_drawn_far_below_the_smallest_float():
    ds = es.simulate("sis_gray", params={"sigma_beta": 0.02}, t_end=1000, seeds=40).compute()
    rate = gray_exponent(0.005, 0.02)
    frame = ds.epi.plot.histogram()
    assert option(frame, "xlabel") == "log₁₀(I)"
    assert "still moving" in option(frame, "title")
    centre = np.average(frame.get(0).dimension_values(0), weights=frame.get(0)["density"])
    assert centre == pytest.approx(rate * 750 / np.log(10), rel=0.03)

    frame = ds.epi.plot.log_prevalence()
    line = heights(frame, "slope λ, the exact growth rate")
    np.testing.assert_allclose(np.diff(line) / np.diff(ds["time"]), rate)
    assert heights(frame, "median")[-1] == pytest.approx(line[-1], rel=0.03)


def test_joint_histogram_matches_two_independent_normals(walk):
    mesh = walk.epi.plot.joint("x", "y", bins=16).get(0)
    x, y = mesh.dimension_values("x"), mesh.dimension_values("y")
    truth = stats.norm.pdf(x, scale=0.5**0.5) * stats.norm.pdf(y, scale=2**0.5)
    np.testing.assert_allclose(np.nan_to_num(mesh["density"]), truth, atol=0.12 * truth.max())


def test_survival_counts_the_paths_that_come_back_above_the_threshold():
    ds = es.simulate("sis_gray", params={"sigma_beta": 0.01}, seeds=50, t_end=100).compute()
    frame = ds.epi.plot.survival(threshold=1e-3)
    above = ds["I"].values[0, 0] > 1e-3
    alive = np.array([above[:, k:].any(axis=1).sum() for k in range(above.shape[1])])
    np.testing.assert_allclose(heights(frame, "surviving"), alive / 50, atol=1e-12)
    band, exact = layer(frame, "95% interval"), stats.binomtest(alive[-1], 50).proportion_ci()
    np.testing.assert_allclose([band.dimension_values(k)[-1] for k in (1, 2)], exact, atol=1e-9)


def test_phase_diagram_draws_the_threshold_and_the_theorems_of_gray_et_al():
    frame = es.invasion_exponent("sis_gray", params=PLANE).epi.plot.phase_diagram()
    mesh = frame.get(0)
    assert mesh["exponent"] == pytest.approx(gray_exponent(mesh["beta"], mesh["sigma_beta"]))
    threshold = layer(frame, "exact threshold, λ = 0").array()[:-1]
    np.testing.assert_allclose(gray_exponent(*threshold.T), 0, atol=1e-4)
    assert np.ptp(threshold[:, 1]) == pytest.approx(0.01)
    assert (gray_exponent(*layer(frame, "published: extinction").array().T) < 0).all()
    assert (gray_exponent(*layer(frame, "published: persistence").array().T) > 0).all()
    # Their condition for persistence is sharp, so its border is the threshold.
    border = [curve for curve in frame if isinstance(curve, hv.Curve)][1].array()[:-1]
    np.testing.assert_allclose(gray_exponent(*border.T), 0, atol=5e-4)


def test_phase_diagram_of_a_simulation_puts_each_mean_in_its_cell():
    values = {"beta": [0.02, 0.002, 0.0063], "sigma_beta": [0, 0.001]}
    ds = es.simulate("sis_gray", params=values, seeds=8, t_end=300)
    frame = ds.epi.plot.phase_diagram("sigma_beta", "beta")
    assert (option(frame, "logx"), option(frame, "logy")) == (False, True)
    rest = np.maximum(100 - 0.25 / np.sort(values["beta"]), 0)
    means = frame.get(0).dimension_values("mean", flat=False)
    np.testing.assert_allclose(means, np.transpose([rest, rest]), atol=1)
    ended = ds.epi.grid().epi.plot.phase_diagram(show="probability").get(0)
    assert ended.dimension_values("probability", flat=False).tolist() == [[1, 0, 0]] * 2


def test_a_flawed_theorem_is_named_and_drawn_across_the_threshold():
    values = {"beta": [2, 11, 20], "sigma_beta": [0.2, 1, 2]}
    found = es.invasion_exponent("siri_levy", example="extinction_counterexample", params=values)
    frame = found.epi.plot.phase_diagram()
    assert "published: persistence" in labels(frame)
    threshold = np.nanmax(layer(frame, "exact threshold, λ = 0")["beta"])
    assert layer(frame, "published: extinction (flawed)")["beta"].max() > threshold


def test_each_panel_holds_its_own_model_and_values(sweep):
    layout = sweep.epi.plot.paths("I", "R")
    assert len(layout) == 12  # sis_gray has no R
    (frame,) = [
        frame
        for frame in layout
        if option(frame, "title") == "siri_levy, mu = 0.1, gamma = 0.1"
        and option(frame, "ylabel").startswith("R")
    ]
    chosen = sweep.epi.sel(model="siri_levy", mu=0.1, gamma=0.1)
    np.testing.assert_allclose(heights(frame, "median"), chosen["R"].median("seed"))
    assert option(frame, "xlabel") == "time (years)"
    view = sweep.epi.plot.paths(widgets=True)["siri_levy", 0.1, 0.1]
    np.testing.assert_allclose(heights(view, "median"), (chosen.I + chosen.R).median("seed"))


def test_many_sets_become_widgets_and_a_table_of_sets_one_widget():
    table = pd.DataFrame({"beta": np.linspace(0.004, 0.008, 13), "mu": np.linspace(0, 0.1, 13)})
    views = es.simulate("sis_gray", params=table, seeds=4, t_end=2).epi.plot.survival()
    assert (type(views), views.ndims, len(views)) == (hv.HoloMap, 1, 13)
    with pytest.raises(es.EpisimError, match="widgets=False"):
        es.save_figure(views, "views.png")


def reopened(ds):
    ds.isel(parameter=[1]).to_netcdf("run.nc")
    return xr.load_dataset("run.nc").chunk(seed=5)


SELECTIONS = {
    "reopened": (reopened, 2),
    "grid": (lambda ds: ds.epi.grid().isel(mu=1, model=[1]), 2),
    "one path": (lambda ds: ds.isel(model=1, parameter=2, seed=3), 1),
    "late times": (lambda ds: ds.isel(model=0, parameter=0, time=slice(9, None, 2)), 1),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("selection", SELECTIONS)
def test_selections_are_drawn(sweep, kind, selection):
    select, panels = SELECTIONS[selection]
    frames = getattr(select(sweep).epi.plot, kind)().traverse(specs=[hv.Overlay])
    assert len(frames) == panels
    assert all(np.isfinite(frame.values()[-1].dimension_values(1)).any() for frame in frames)


def test_one_time_gives_a_histogram_across_seeds_and_no_curve(run):
    bars = run.sel(time=70).epi.plot.histogram(bins=5).get(0)
    expected = np.histogram(run["I"].sel(time=70), bars.edges, density=True)[0]
    np.testing.assert_allclose(bars["density"], expected)
    with pytest.raises(es.EpisimError, match="two or more saved times"):
        run.sel(time=70).epi.plot.paths()


@pytest.mark.parametrize("kind", ALONG_TIME)
def test_dates_take_the_place_of_times(run, kind):
    dates = pd.date_range("2020-03-01", periods=101)
    frame = getattr(run.assign_coords(date=("time", dates)).epi.plot, kind)()
    assert option(frame, "xlabel") == "date"
    assert frame.values()[-1]["date"][-1] == dates[-1]
    assert b"2020" in style.to_image(frame, "svg")


def test_a_model_with_no_infected_states_shows_each_state(walk):
    assert [option(frame, "ylabel") for frame in walk.epi.plot.paths()] == ["x", "y"]
    for kind in ("log_prevalence", "survival"):
        with pytest.raises(es.EpisimError, match="infected="):
            getattr(walk.epi.plot, kind)()


def test_a_model_with_no_exponent_has_no_slope():
    imports = es.Model("imports", {"I": "1 - I"}, infected=["I"], initial={"I": 2})
    frame = es.simulate(imports, seeds=2, t_end=1).epi.plot.log_prevalence(samples=0)
    assert labels(frame) == {"90% of paths", "50% of paths", "median"}


def test_regimes_are_averaged_in_the_noise_free_solution():
    regimes = es.Regimes([[-1, 1], [3, -3]], values={"k": [1, 5]})
    model = es.Model("decay", {"x": "-k*x"}, regimes=regimes, initial={"x": 1})
    ds = es.simulate(model, seeds=4, t_end=1)
    drawn = heights(ds.epi.plot.paths(), "noise-free, mean regime")
    np.testing.assert_allclose(drawn, np.exp(-2 * ds["time"]), rtol=1e-3)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ds: ds.epi.plot.paths("i"), "Did you mean 'I'"),
        (lambda ds: ds.epi.plot.paths(samples=-1), "samples"),
        (lambda ds: ds.epi.plot.histogram(bins=0), "bins"),
        (lambda ds: ds.epi.plot.histogram(burn_in=99), "burn_in"),
        (lambda ds: ds.epi.plot.joint("I"), "two different"),
        (lambda ds: ds.epi.plot.survival(threshold=-1), "0 or more"),
        (lambda ds: ds.epi.plot.phase_diagram("bta"), "Did you mean 'beta'"),
        (lambda ds: ds.epi.plot.phase_diagram(show="means"), "Did you mean 'mean'"),
        (lambda ds: ds.epi.sel(beta=0.002).epi.plot.phase_diagram(), "two swept"),
        (lambda ds: ds.isel(parameter=[0, 6, 12, 18, 24]).epi.plot.phase_diagram(), "no grid"),
        (lambda ds: ds.isel(parameter=[0] * 201).epi.plot.paths(), "limit is 200"),
        (lambda ds: ds.isel(seed=[]).epi.plot.paths(), "empty"),
        (lambda ds: ds.drop_attrs().reset_coords(drop=True).epi.plot.paths(), "attribute"),
        (lambda ds: es.criteria("sis_gray").epi.plot.paths(), "simulation"),
        (lambda ds: es.criteria("sis_gray").epi.plot.histogram(), "simulation"),
        (lambda ds: es.save_figure(ds, "x.png"), "Expected a figure"),
        (lambda ds: es.save_figure(hv.Curve([1]), "x.bmp"), "End it in .png"),
    ],
)
def test_bad_input_is_refused_before_anything_is_simulated(draw, message, monkeypatch):
    ds = es.simulate("sis_gray", params=PLANE, seeds=4, t_end=5)
    monkeypatch.setattr(Block, "advance", lambda *_: pytest.fail("simulated"))
    with pytest.raises(es.EpisimError, match=message):
        draw(ds)


def test_figures_save_in_each_format_and_replace_nothing_unasked(run):
    frame = run.epi.plot.histogram()
    for suffix, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        es.save_figure(frame, f"figure.{suffix}")
        assert Path(f"figure.{suffix}").read_bytes().startswith(start)
    with pytest.raises(es.EpisimError, match="exists already"):
        es.save_figure(frame, "figure.png")
    es.save_figure(run.epi.plot.survival(), "figure.svg", overwrite=True)
    assert "surviving" in Path("figure.svg").read_text(encoding="utf-8")
    assert len(list(Path().iterdir())) == 3


def test_styling_survives_composition_and_plain_holoviews(run):
    figure = run.epi.plot.paths() * hv.HLine(20) + run.isel(time=[0, 1]).epi.plot.paths()
    axes, start = hv.render(figure, backend="matplotlib").axes
    assert (axes.get_xlim(), start.get_xlim()) == ((0, 100), (0, 1))
    assert axes.get_ylim()[1] > run["I"].quantile(0.95, "seed").max() > 2 * start.get_ylim()[1]
    grid = hv.render(figure, backend="bokeh")
    assert [plot.x_range.end for plot, *_ in grid.children] == [100, 1]
    assert (axes.get_xlabel(), axes.get_title()) == ("time (days)", "sis_gray")
    assert {to_hex(band.get_facecolor()[0]) for band in axes.collections} == {style.BLUE.lower()}
    file = io.BytesIO()
    hv.save(run.epi.plot.paths(), file, fmt="png", backend="matplotlib", dpi=150)
    assert (np.array(Image.open(file).convert("RGB")) == (0xD5, 0x5E, 0)).all(axis=-1).any()


def test_names_are_not_read_as_mathematics_or_templates():
    name = r"$$\bad{x}$$ {label}"
    model = es.get_model("sis_gray").replace(name=name, descriptions={"I": r"$\bad$ \(x\)"})
    frame = es.simulate(model, seeds=2, t_end=1).epi.plot.paths()
    assert name in style.to_image(frame, "svg").decode()
    drawn = hv.render(frame, backend="bokeh")
    assert drawn.title.text.replace("\u200b", "") == name
    assert "$$" not in drawn.title.text
    assert r"\(" not in drawn.yaxis.axis_label


def test_plotting_libraries_are_not_imported_until_a_figure_is_drawn():
    code = "import sys, episim as es; es.simulate('sis_gray').epi.running_mean();"
    code += "print({'holoviews', 'hvplot', 'bokeh', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

from pathlib import Path

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import kernel_calls, output_of, start_python

import episim as es

BETAS = [0.4, 0.6, 0.9]


@pytest.fixture(scope="module")
def lazy():
    return es.simulate("sir_levy", params={"beta": BETAS}, seeds=4, t_end=10)


@pytest.fixture(params=["lazy", "computed"])
def ds(request, lazy):
    return lazy if request.param == "lazy" else lazy.compute()


def axis_labels(plot):
    drawn = hv.render(plot, backend="bokeh")
    return drawn.xaxis.axis_label, drawn.yaxis.axis_label


def widgets(plot):
    return {dim.name for dim in plot.kdims} if isinstance(plot, hv.HoloMap) else set()


def test_a_swept_value_labels_curves_on_named_axes(ds):
    plot = ds["I"].mean("seed").hvplot(by="beta")
    assert list(plot.keys()) == BETAS
    assert axis_labels(plot) == ("time (day)", "infected")
    expected = ds["I"].epi.sel(beta=0.6).mean("seed").squeeze()
    np.testing.assert_allclose(plot[0.6].dimension_values(1), expected)


def test_only_real_choices_become_widgets(ds):
    assert widgets(ds.hvplot()) == widgets(ds["I"].hvplot()) == {"beta", "seed"}
    assert widgets(ds.hvplot.line(y="I", by="parameter")) == {"seed"}
    assert {dim.unit for dim in ds["I"].hvplot().kdims} == {None}


def test_the_record_is_neither_in_hover_text_nor_in_the_title(ds):
    plot = ds.isel(parameter=0, seed=0).hvplot(y="I", hover_cols="all")
    drawn = hv.render(plot, backend="bokeh")
    assert "beta = 0.4" in drawn.title.text
    assert "episim" not in f"{drawn.title.text} {drawn.hover[0].tooltips}"


def test_an_axis_of_several_variables_is_named_after_none(ds):
    plot = ds.isel(parameter=0, seed=0).hvplot()
    assert list(plot.keys()) == ["S", "I", "R", "log_infected"]
    assert hv.render(plot, backend="matplotlib").axes[0].get_ylabel() == "value"


def test_diagnostics_are_drawn_along_their_own_dimensions(ds):
    mean = ds.epi.persistence_in_mean()
    assert axis_labels(mean.hvplot(y="estimate"))[0] == "transmission rate"
    assert not widgets(mean.hvplot(y="estimate"))
    assert mean["time_average"].hvplot.box(by="beta").kdims[0].name == "beta"
    density = ds.epi.stationary_histogram().hvplot.step(y="density", by="beta")
    assert axis_labels(density) == ("center of the bin of I", "density of I")


def test_theory_is_drawn_over_the_swept_names():
    plane = {"beta": [1, 2, 3], "gamma": [0.2, 0.5]}
    r0 = es.r0("sis_levy", params=plane)
    assert list(r0.hvplot(by="gamma").keys()) == plane["gamma"]
    assert axis_labels(r0.hvplot(by="gamma")) == ("transmission rate", "basic reproduction number")
    mesh = es.invasion_exponent("sis_levy", params=plane).hvplot.quadmesh("beta", "gamma")
    assert mesh.dimension_values(2, flat=False).shape == (2, 3)


def test_sets_that_form_no_full_grid_stay_together():
    table = pd.DataFrame({"beta": [1, 2, 3], "gamma": [0.2, 0.5, 0.3]})
    curve = es.r0("sis_levy", params=table).hvplot(x="beta")
    assert not widgets(curve)
    assert curve.dimension_values(0).tolist() == [1, 2, 3]


def test_a_plot_simulates_once_and_leaves_the_result_as_it_was(lazy):
    before = lazy.copy(deep=True)
    with kernel_calls() as spy:
        hv.render(lazy.hvplot(y=["S", "I"]), backend="bokeh")
    assert spy.call_count == 1
    xr.testing.assert_identical(lazy, before)


def test_plots_are_saved_as_images_unless_they_have_widgets(lazy):
    es.save_figure(lazy["I"].mean("seed").hvplot(by="beta"), "means.svg")
    assert "time (day)" in Path("means.svg").read_text(encoding="utf-8")
    with pytest.raises(es.EpisimError, match="has widgets"):
        es.save_figure(lazy["I"].hvplot(), "paths.png")


def test_other_data_gets_hvplot_as_it_is():
    from hvplot import hvPlot

    assert type(xr.DataArray([1, 2], name="a").hvplot) is hvPlot


@pytest.mark.parametrize("imports", ["episim", "episim, hvplot.xarray", "hvplot.xarray, episim"])
def test_it_works_without_a_warning_in_any_order_of_import(imports):
    code = f"""
import warnings; warnings.filterwarnings("error", "registration of accessor")
import {imports}
r0 = episim.r0("sis_levy", params={{"beta": [1, 2]}})
print(r0.hvplot().kdims[0].name, r0.hvplot().kdims[0].name)
"""
    assert output_of(start_python(code)) == "beta beta"

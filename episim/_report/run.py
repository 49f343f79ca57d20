"""The page of one run."""

import contextlib
import json

import numpy as np
import xarray as xr

from episim._diagnostics import paths, summary
from episim._ensemble import provenance
from episim._ensemble.sweep import INITIAL
from episim._errors import EpisimError
from episim._model import display
from episim._model.model import Model
from episim._plots import curves, distributions, phase
from episim._plots.facets import MAX_PANELS
from episim._report import page

_PANELS, _SAMPLES, _BINS = 6, 3, 50
_HELD_BYTES = 256 * 2**20


def _as_simulated(ds: xr.Dataset) -> xr.Dataset:
    """Undo `grid` and the dropping of dimensions."""
    provenance.read_sweep(ds)
    if "dt" not in ds.attrs or not any({"seed", "time"} <= set(a.dims) for a in ds.values()):
        raise EpisimError(
            "A report needs paths along `seed` and `time`. Give a result of es.simulate, or a "
            "file from `episim run`."
        )
    swept = json.loads(ds.attrs.get(provenance.SWEPT_KEY, "[]"))
    if gridded := [name for name in swept if name in ds.dims]:
        ds = ds.stack(parameter=gridded, create_index=False)
    ds = ds.expand_dims([dim for dim in ("model", "parameter") if dim not in ds.dims])
    return ds.transpose("model", "parameter", ...)


def _span(values: np.ndarray) -> str:
    distinct = np.unique(values)
    if len(distinct) <= 5:
        return ", ".join(f"{value:.6g}" for value in distinct)
    return f"{len(distinct)} values from {distinct[0]:.6g} to {distinct[-1]:.6g}"


def _settings(ds: xr.Dataset, swept: dict[str, str]) -> list[tuple[str, str]]:
    time, unit = ds["time"].values, ds["time"].attrs.get("units")
    rows = {
        "example": ds.attrs.get("example"),
        "seeds": f"{ds.sizes['seed']:,}",
        "parameter sets": f"{ds.sizes['parameter']:,}",
        "saved times": f"{len(time):,} from {time[0]:g} to {time[-1]:g}" + f" {unit}s" * bool(unit),
        "scheme": ds.attrs.get("scheme"),
        "step": f"{float(ds.attrs['dt']):g}",
        "simulated by": ds.attrs.get("source"),
    }
    return [*((k, v) for k, v in rows.items() if v), *((f"swept {k}", v) for k, v in swept.items())]


def _parameter_rows(model: Model, swept: dict[str, str]) -> list[tuple[str, ...]]:
    """List the model's values. For a swept name it holds only the first."""
    spans = {f"{k.removeprefix(INITIAL)}(0)": v for k, v in swept.items() if k.startswith(INITIAL)}
    spans |= swept
    return [
        (name, spans.get(name, value), *rest)
        for name, value, *rest in display.parameter_rows(model)
    ]


def _phase_figures(ds: xr.Dataset) -> list[page.Figure]:
    names = phase.varying_names(ds)
    others = np.prod([len(np.unique(ds[name])) for name in names[2:]])
    if len(names) > 1 and ds.sizes["model"] * others <= MAX_PANELS:
        with contextlib.suppress(EpisimError):  # the sets form no grid, or nothing is infected
            return [
                page.figure("phase_diagram", phase.phase_panels(ds, None, None, None, None, None))
            ]
    return []


def _figures(ds: xr.Dataset) -> list[page.Figure]:
    ds = ds.compute() if ds.nbytes <= _HELD_BYTES else ds
    (model, *_), alone = provenance.read_models(ds), ds.sizes["model"] * ds.sizes["parameter"] == 1
    states = [state for state in page.shown_states(model) if state in ds]
    has_default = bool(paths.summed_states(model, None))
    variables = states if alone else [] if has_default else states[:1]
    panels = {}
    if ds.sizes["time"] > 1:
        panels["paths"] = curves.path_panels(ds, variables, _SAMPLES)
        panels["running_mean"] = curves.running_mean_panels(ds, variables, _SAMPLES)
    panels["histogram"] = distributions.histogram_panels(ds, variables, _BINS, None, None)
    if alone and len(states) > 1:
        panels["joint"] = distributions.joint_panels(ds, states[0], states[1], _BINS, None, None)
    if ds.sizes["time"] > 1 and "log_infected" in ds:
        panels["log_prevalence"] = curves.log_prevalence_panels(ds, _SAMPLES)
        survival = curves.survival_panels(ds, None)
        panels["survival"] = [p for p in survival if p.layers[-1]["survival"].min() < 1]
    return [page.figure(kind, drawn) for kind, drawn in panels.items() if drawn]


def run_page(ds: xr.Dataset) -> str:
    """Return a page with the verdict, figures, equations and settings of a simulation.

    The table covers at most 30 parameter sets and the figures about 6, evenly spread; the phase
    diagram covers all.

    Examples
    --------
    >>> run_page(es.simulate("sis_gray", seeds=8, times=[50]))[:15]
    '<!DOCTYPE html>'
    """
    ds = _as_simulated(ds)
    swept = {k: _span(ds[k].values) for k in json.loads(ds.attrs.get(provenance.SWEPT_KEY, "[]"))}
    found = summary.summarise(summary.some_sets(ds)).compute()
    drawn = summary.some_sets(ds, max(_PANELS // ds.sizes["model"], 2)).isel(model=slice(_PANELS))
    table, models = summary.as_table(found), provenance.read_models(ds)
    return page.render(
        "run.html",
        title=f"Simulation of {', '.join(model.name for model in models)}",
        headings=list(table.columns),
        rows=table.values.tolist(),
        remarks=summary.remarks(found),
        settings=_settings(ds, swept),
        models=[(model, _parameter_rows(model, swept)) for model in models],
        parameter_headings=display.PARAMETER_HEADINGS,
        figures=[*_phase_figures(ds), *_figures(drawn)],
        all=ds.sizes,
        tabled=found.sizes,
        drawn=drawn.sizes,
    )

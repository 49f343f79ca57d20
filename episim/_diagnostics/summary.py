"""The short table that the command line and the report show."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from episim._diagnostics import paths
from episim._diagnostics.extinction import extinction
from episim._diagnostics.persistence import persistence_in_mean
from episim._diagnostics.verdict import verdict
from episim._ensemble import provenance
from episim._ensemble.selection import swept_names
from episim._theory.invasion import NO_EXPONENT

MAX_SETS = 30


def with_error(value: float, error: float) -> str:
    """Write a value to the precision that its standard error allows."""
    if math.isnan(value):
        return "-"
    if not (math.isfinite(value) and math.isfinite(error)) or error <= 1e-7 * abs(value):
        return f"{value:.6g}"
    digits = max(math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)), 0)
    return f"{value:.{digits + 2}g} +/- {error:.2g}"


def some_sets(result: xr.Dataset, most: int = MAX_SETS) -> xr.Dataset:
    """Keep at most `most` parameter sets, evenly spread."""
    size = result.sizes.get("parameter", 1)
    if size <= most:
        return result
    return result.isel(parameter=np.linspace(0, size - 1, most).round().astype(int))


def summarise(ds: xr.Dataset) -> xr.Dataset:
    """Return the headline diagnostics along (model, parameter), lazily."""
    ds = ds.expand_dims([dim for dim in ("model", "parameter") if dim not in ds.dims])
    found = {
        f"{name}_paths": (ds[name] > 0).sum("seed") for name in ("repaired", "failed") if name in ds
    }
    models = provenance.read_models(ds)
    if ds.sizes["time"] > 1:
        has_default = any(paths.summed_states(model, None) for model in models)
        mean = persistence_in_mean(ds, None if has_default else models[0].states[0])
        found |= {"mean": mean["estimate"], "mean_stderr": mean["stderr"]}
        ds = ds.assign_attrs(mean.attrs)
        if "log_infected" in ds:
            ended, said = extinction(ds), verdict(ds)
            found |= {
                k: ended[k] for k in ("mean_growth_rate", "growth_rate_stderr", "probability")
            }
            found |= {str(name): array for name, array in said.items()}
    return xr.Dataset(found, attrs=ds.attrs)


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """Write a computed summary or threshold as text, one row for each model and parameter set."""
    frame = result.to_dataframe(dim_order=["model", "parameter"]).reset_index()
    plain = "{:.6g}".format
    columns: list[tuple[str, Callable[..., str], list[str]]] = [
        ("model", str, ["model"]),
        *((name, plain, [name]) for name in swept_names(result)),
        (f"mean of {result.attrs.get('variable')}", with_error, ["mean", "mean_stderr"]),
        ("growth rate", with_error, ["mean_growth_rate", "growth_rate_stderr"]),
        ("ended low", "{:.0%}".format, ["probability"]),
        ("R0", lambda value: with_error(value, 0), ["R0"]),
        ("exponent", with_error, ["exponent", "stderr"]),
        (f"critical {result.attrs.get('critical_parameter')}", with_error, ["value", "stderr"]),
        ("published", lambda said, flawed: said + "*" * bool(flawed), ["published", "flawed"]),
        ("exact", lambda said, outbreak: "outbreak" if outbreak else said, ["exact", "outbreak"]),
        ("simulated", str, ["simulated"]),
        ("conflict", lambda conflict: "YES" if conflict else "no", ["conflict"]),
    ]
    return pd.DataFrame(
        {
            heading: [write(*row) for row in frame[sources].itertuples(index=False)]
            for heading, write, sources in columns
            if set(sources) <= set(frame.columns)
        }
    )


def remarks(result: xr.Dataset) -> list[str]:
    """Return what a reader of the table should know beside it."""
    found = []
    if "flawed" in result and result["flawed"].any():
        found.append("* A theorem that applies here is false as published. See its model's errata.")
    if "outbreak" in result and result["outbreak"].any():
        found.append("Outbreak: the infection grows at first, but nobody is recruited, so it ends.")
    if "reason" in result:
        reasons = result["reason"].values[result["simulated"].values == "undecided"]
        found += [f"Simulated is undecided where {reason}." for reason in dict.fromkeys(reasons)]
    if "method" in result:
        methods = dict.fromkeys(map(str, result["method"].values.flat))
        found += [
            f"No exponent: {m.removeprefix(NO_EXPONENT)}"
            for m in methods
            if m.startswith(NO_EXPONENT)
        ]
    for name, what in (
        ("repaired", "were stopped at a bound"),
        ("failed", "failed and are left out"),
    ):
        if f"{name}_paths" in result and (count := int(result[f"{name}_paths"].sum())):
            found.append(f"{count} paths {what}.")
    return found

"""The figure of a fit: each series with its fitted curve, above its residuals."""

from typing import Any

import holoviews as hv
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from episim._plots import style


def plot_fit(record: xr.Dataset) -> hv.Layout:
    """Draw one column for each series of a fit's Dataset."""
    columns = [
        _draw_series(record.sel(series=name).dropna("time", subset=["observed"]))
        for name in record["series"].values
    ]
    rows = zip(*columns, strict=True)
    return style.panels([frame for row in rows for frame in row], len(columns))


def _draw_series(series: xr.Dataset) -> list[hv.Overlay]:
    dated = "date" in series.coords
    x = series["date" if dated else "data_time"].values
    dims = "date" if dated else "time", "value"
    curves = [
        _line(x, series["fitted"].values, dims, style.BLUE, 2, "fitted"),
        style.dots(x, series["observed"].values, "observed", dims=dims),
    ]
    residuals = [
        _line(x[[0, -1]], [0, 0], dims, style.GREY, 1),
        style.dots(x, series["residual"].values, dims=dims),
    ]
    is_count = bool((series["period_end"] > series["period_start"]).any())
    title = series["expression"].item() + " over each period" * is_count
    kind = "residual" if series.attrs["loss"] == "least_squares" else "deviance residual"
    shared: dict[str, Any] = {"xlabel": dims[0], "padding": (0.03, 0.07)}
    frames = [
        style.frame(curves, title=title, ylabel=series["series"].item(), **shared),
        style.frame(residuals, ylabel=kind, legend=False, **shared),
    ]
    for frame in frames if dated else ():
        hooks = frame.opts.get(backend="matplotlib").kwargs["hooks"]
        frame.opts(backend="matplotlib", hooks=[*hooks, _shorten_dates])
    return frames


def _line(x: Any, y: Any, dims: Any, colour: str, width: float, label: str = "") -> hv.Curve:
    """Draw as `style.line` does, but with no line style, at which matplotlib warns over dates."""
    return style.styled(
        hv.Curve((x, y), *dims, label=label),
        {"color": colour, "line_width": width},
        {"color": colour, "linewidth": 0.75 * width},
    )


def _shorten_dates(plot: Any, element: Any) -> None:
    """Replace the full time stamps that HoloViews writes, which overlap."""
    axis, locator = plot.handles["axis"].xaxis, AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))

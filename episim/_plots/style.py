"""How figures look, said once for both the Bokeh and the matplotlib back end, and saving."""

import os
import re
from collections.abc import Sequence
from typing import Any

import holoviews as hv

from episim._errors import EpisimError
from episim._files import check_destination, write_atomically

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#666666"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
SEQUENTIAL, DIVERGING = "Blues", "PuOr_r"

WIDTH, HEIGHT = 400, 260  # of the area inside the axes, in pixels
FORMATS = (".png", ".svg", ".pdf", ".html")
_DPI = 200
_FONTS = {"title": 11, "labels": 10, "ticks": 9, "legend": 8}


def _load_back_ends() -> None:
    """Load both back ends, and keep the one that the user chose."""
    chosen = hv.Store.current_backend if hv.Store.loaded_backends() else None
    import hvplot.xarray  # noqa: F401, I001  (loads Bokeh, and in a notebook its JavaScript)
    import holoviews.plotting.mpl  # noqa: F401

    hv.Store.set_current_backend(chosen or "bokeh")


_load_back_ends()


def styled(element: Any, bokeh: dict[str, Any], matplotlib: dict[str, Any]) -> Any:
    """Set options for each back end."""
    return element.opts(backend="bokeh", **bokeh).opts(backend="matplotlib", **matplotlib)


def line(
    x: Any,
    y: Any,
    label: str = "",
    colour: str = BLUE,
    *,
    width: float = 2,
    dash: str = "solid",
    alpha: float = 1,
    steps: bool = False,
    dims: Sequence[Any] = ("x", "y"),
) -> hv.Curve:
    """Draw a curve, broken at NaN. `dash` is "solid", "dashed", "dotted" or "dashdot"."""
    shared = {"color": colour, "alpha": alpha, "interpolation": "steps-post" if steps else "linear"}
    return styled(
        hv.Curve((x, y), *dims, label=label),
        shared | {"line_width": width, "line_dash": dash},
        shared | {"linewidth": 0.75 * width, "linestyle": dash},
    )


def band(
    x: Any,
    low: Any,
    high: Any,
    label: str = "",
    colour: str = BLUE,
    *,
    alpha: float = 0.2,
    dims: Sequence[Any] = ("x", "y"),
) -> hv.Area:
    """Shade the area between two curves."""
    return styled(
        hv.Area((x, low, high), dims[0], [dims[1], "upper"], label=label),
        {"fill_color": colour, "fill_alpha": alpha, "line_alpha": 0},
        {"facecolor": colour, "alpha": alpha, "linewidth": 0},
    )


def dots(
    x: Any,
    y: Any,
    label: str = "",
    colour: str = BLACK,
    *,
    size: float = 5,
    marker: str = "o",
    dims: Sequence[Any] = ("x", "y"),
) -> hv.Scatter:
    """Draw markers with a white rim. `marker` is "o", "^" or "v"."""
    shape = {"o": "circle", "^": "triangle", "v": "inverted_triangle"}[marker]
    return styled(
        hv.Scatter((x, y), *dims, label=label),
        {"color": colour, "size": size, "marker": shape, "line_color": "white", "line_width": 0.5},
        {"color": colour, "s": 0.7 * size**2, "marker": marker}
        | {"edgecolors": "white", "linewidth": 0.4},
    )


def _keep_text_plain(plot: Any, element: Any) -> None:
    """Stop matplotlib from reading $...$ in names as mathematics."""
    axes = plot.handles["axis"]
    texts = [axes.title, axes.xaxis.label, axes.yaxis.label]
    texts += axes.get_legend().get_texts() if axes.get_legend() else []
    for text in texts:
        text.set_parse_math(False)


def _unmarked(text: str) -> str:
    """Break Bokeh's marks for mathematics with a space of no width."""
    return re.sub(r"(?<=\$)(?=\$)|(?<=\\)(?=[\[(])", "\u200b", text)


def frame(
    layers: Sequence[Any],
    *,
    title: str = "",
    xlabel: str,
    ylabel: str,
    legend: bool = True,
    width: int = WIDTH,
    height: int = HEIGHT,
    **options: Any,
) -> hv.Overlay:
    """Put layers on one pair of axes. `options` are those that both back ends know, as `logy`."""
    # HoloViews fills in {fields} of a title.
    texts = {"title": title.replace("{", "{{").replace("}", "}}")}
    texts |= {"xlabel": xlabel, "ylabel": ylabel}
    bokeh = {name: _unmarked(text) for name, text in texts.items()} | options
    bokeh |= {"frame_width": width, "frame_height": height}
    bokeh |= {"fontsize": {part: f"{size}pt" for part, size in _FONTS.items()}}
    matplotlib = texts | options | {"aspect": width / height, "fontsize": _FONTS}
    # What the first layer says still holds after a user overlays something else.
    first = styled(layers[0], bokeh, matplotlib | {"hooks": [_keep_text_plain]})
    return styled(
        hv.Overlay([first, *layers[1:]]),
        bokeh | {"show_legend": legend, "legend_position": "bottom", "legend_cols": 3},
        matplotlib
        | {"show_legend": legend, "hooks": [_keep_text_plain], "fig_inches": width / 65}
        | {"legend_opts": {"framealpha": 0.85, "edgecolor": "none"}},
    )


def panels(frames: Sequence[Any], columns: int) -> hv.Layout:
    """Lay frames out in rows, each with axes of its own."""
    shared = {"shared_axes": False, "title": ""}
    spacing = {"sublabel_format": "", "hspace": 0.3, "vspace": 0.4, "fig_inches": 4.5}
    return styled(hv.Layout(frames).cols(columns), shared, shared | spacing)


def save_figure(figure: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a figure as PNG, SVG or PDF, or as an interactive page that works offline.

    Parameters
    ----------
    figure : HoloViews object
        What ``ds.epi.plot`` or ``Fit.plot`` returned, or a composition of such figures.
    path : str or path
        Its ending chooses the format: .png, .svg, .pdf or .html.
    overwrite : bool, default False
        Replace an existing file, once the new one is whole.

    Examples
    --------
    >>> es.save_figure(es.simulate("sis_gray").epi.plot.paths(), "paths.png")
    """
    if not isinstance(figure, hv.core.Dimensioned):
        raise EpisimError(
            f"Expected a figure, such as ds.epi.plot.paths(), but got a {type(figure).__name__}."
        )
    target = check_destination(path, overwrite)
    suffix = target.suffix.lower()
    if suffix not in FORMATS:
        raise EpisimError(f"Cannot tell the format of {target}. End it in {', '.join(FORMATS)}.")
    if suffix != ".html" and any(figure.traverse(lambda view: len(view) > 1, [hv.HoloMap])):
        raise EpisimError(
            f"This figure has widgets, which {suffix} cannot hold. Draw it with widgets=False, "
            "select fewer parameter sets, or save it as .html."
        )
    with write_atomically(target, overwrite) as draft:
        if suffix == ".html":
            import panel as pn

            view = pn.panel(figure, backend="bokeh")
            with draft.open("w", encoding="utf-8") as file:
                view.save(file, title="episim", resources="inline", embed=True, progress=False)
        else:
            drawn = hv.render(figure, backend="matplotlib")
            drawn.savefig(draft, format=suffix[1:], dpi=_DPI, bbox_inches="tight")


save = save_figure

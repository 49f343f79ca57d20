"""The result of a fit, and forecasts from it."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from episim._engine.schemes import get_scheme
from episim._ensemble import runs, storage, timeline
from episim._ensemble.simulate import simulate_sweep
from episim._ensemble.sweep import INITIAL, Sweep
from episim._errors import EpisimError, warn
from episim._fitting import record
from episim._fitting.scenarios import FITTED, Scenarios, scenario_models
from episim._fitting.uncertainty import draw_estimates
from episim._model import fields
from episim._model.model import Model

if TYPE_CHECKING:
    import holoviews as hv

MAX_DRAWS = 10_000


class Fit:
    """What `fit` found. Print it for a report.

    Attributes
    ----------
    dataset : xarray.Dataset
        The whole record: the estimates along `name`, and `observed`, `fitted`, `residual`,
        `period_start` and `period_end` along (series, time).
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        record.check_record(dataset, "This Dataset")
        self.dataset = dataset

    @property
    def params(self) -> dict[str, float]:
        """The estimates, under the names given in `estimate`."""
        return self.dataset["estimate"].to_series().to_dict()

    @property
    def model(self) -> Model:
        """The model with the estimates as its defaults, for `simulate`, `r0` and the rest."""
        return runs.read_models(self.dataset)[0]

    def summary(self) -> pd.DataFrame:
        """Return `estimate`, `stderr`, `ci_low`, `ci_high` and a `note` for each estimated name."""
        return self.dataset[["estimate", "stderr", "ci_low", "ci_high", "note"]].to_dataframe()

    def plot(self) -> "hv.Layout":
        """Draw each series with its fitted curve, above its residuals."""
        from episim._plots.fit import plot_fit

        return plot_fit(self.dataset)

    def to_netcdf(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, with its data and equations, to a file that `load_fit` reads.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, default False
            Replace an existing file, once the new one is whole.
        """
        from episim._files import write_atomically

        stored = self.dataset.copy()
        storage.set_encodings(stored)
        with write_atomically(path, overwrite) as draft:
            stored.to_netcdf(draft, engine="netcdf4")

    def forecast(
        self,
        t_end: float | str | date,
        *,
        seeds: int | Sequence[int] | np.ndarray = 100,
        draws: int = 20,
        scenarios: Scenarios | None = None,
        save_every: float | None = None,
        dt: float | None = None,
        scheme: str | None = None,
        chunks: Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Simulate the full stochastic model from the fitted initial state on, lazily.

        Paths are not held to the data.

        Parameters
        ----------
        t_end : float or date
            The model's time, or a date such as "2020-06-30".
        seeds : int or sequence of int, default 100
            The paths for each parameter set, as for `simulate`.
        draws : int, default 20
            How many parameter sets follow the estimate itself, which is ``parameter=0``. Each
            is a fit to resampled data, made at once and the same on every call.
        scenarios : mapping, optional
            ``{name: {time or date: {parameter: new value}}}``, where ``{name: {}}`` changes
            nothing. In a formula such as ``"0.5*beta"``, a changed name stands for its fitted
            value. Scenarios lie along `model`, and share their draws and their noise.
        save_every, dt, scheme, chunks : optional
            As for `simulate`.

        Returns
        -------
        xarray.Dataset
            What `simulate` returns, with the drawn values along `parameter` and `date` along
            `time`. Data without a calendar give `data_time` in place of `date`.

        Examples
        --------
        >>> import pandas as pd
        >>> cases = pd.Series([1, 3, 8, 17, 45], pd.date_range("2020-03-01", periods=5))
        >>> fit = es.fit(
        ...     "kermack_mckendrick",
        ...     cases,
        ...     observe={"cases": "I"},
        ...     estimate={"beta": (1e-4, 1e-2)},
        ...     initial={"S": 799, "I": 1},
        ... )
        >>> closure = {"2020-03-06": {"beta": "0.3*beta"}}
        >>> ds = fit.forecast("2020-04-01", seeds=1, scenarios={"open": {}, "closed": closure})
        >>> ds["model"].values.tolist(), ds.sizes["parameter"], float(ds["time"][-1])
        (['open', 'closed'], 21, 31.0)
        """
        calendar, model = record.read_calendar(self.dataset), self.model
        horizon = calendar.read(t_end, "t_end")
        if horizon <= model.t_start:
            raise EpisimError(
                f"t_end is {t_end}, and a forecast starts with the initial state, at t = "
                f"{model.t_start:g} ({calendar.show_time(model.t_start)}). Give a later time."
            )
        is_like_a_year = calendar.origin != 0 and 0 < horizon - calendar.origin < 500
        if calendar.kind == "year" and horizon == t_end and is_like_a_year:
            warn(f"t_end = {horizon:g} is a length of time. For the year, write '{horizon:g}'.")
        times = timeline.requested_times(model.t_start, horizon, save_every, None)
        method, draws = get_scheme(scheme), fields.whole(draws, "draws", 0, MAX_DRAWS)
        models: tuple[Model, ...] = (model,)
        if scenarios is not None:
            models = scenario_models(model, scenarios, calendar, horizon)

        values = self.dataset["estimate"].values[None]
        if draws:
            drawn = draw_estimates(record.read_problem(self.dataset), values[0], draws)
            values = np.vstack([values, drawn])
        swept = {}
        for name, column in zip(self.params, values.T, strict=True):
            swept[INITIAL + name if name in model.states else name] = column
            if any(name + FITTED in changed.params for changed in models):
                swept[name + FITTED] = column
        ds = simulate_sweep(Sweep(models, swept), seeds, horizon, times, dt, method, chunks)
        return ds.assign_coords(calendar.coordinates(ds["time"].values))

    def __repr__(self) -> str:
        ds, calendar = self.dataset, record.read_calendar(self.dataset)
        unit = f", in {self.model.time_unit}s" if self.model.time_unit else ""
        start = self.model.t_start
        clock = f", where t = {start:.10g}" if start else ""
        lines = [
            f"{ds.attrs['title']}, {ds.attrs['loss'].replace('_', ' ')} loss, "
            f"{100 * ds.attrs['level']:g}% intervals",
            f"Time runs from {calendar.show_time(start)}{clock}{unit}.",
            *(_describe(ds.sel(series=name)) for name in ds["series"].values),
            "",
            self.summary().to_string(float_format="{:.5g}".format, index_names=False),
            *(f"Warning: {message}" for message in ds.attrs["warnings"].splitlines()),
        ]
        return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines())


def _describe(series: xr.Dataset) -> str:
    lengths = (series["period_end"] - series["period_start"]).values
    what = f"values of {series['expression'].item()}"
    if lengths.any():
        spans = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (lengths.min(), lengths.max())))
        what = f"counts of {series['expression'].item()} over periods of {spans}"
    error = float(((series["observed"] - series["fitted"]) ** 2).mean()) ** 0.5
    dispersion = series["dispersion"].item()
    return f"{series['series'].item()}: {int(series['observed'].count())} {what}; " + (
        f"RMSE {error:.4g}" + ("" if np.isnan(dispersion) else f", dispersion k = {dispersion:.3g}")
    )


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.to_netcdf` wrote. It forecasts as the original does.

    Parameters
    ----------
    path : str or path
        The netCDF file.

    Examples
    --------
    >>> import pandas as pd
    >>> cases = pd.DataFrame({"day": range(4), "ill": [1, 3, 8, 17]})
    >>> fit = es.fit(
    ...     "kermack_mckendrick",
    ...     cases,
    ...     observe={"ill": "I"},
    ...     estimate={"beta": (1e-4, 1e-2)},
    ...     initial={"S": 799, "I": 1},
    ... )
    >>> fit.to_netcdf("fit.nc")
    >>> es.load_fit("fit.nc").params == fit.params
    True
    """
    times = xr.coders.CFDatetimeCoder(time_unit="s")
    with storage.open_file(path, "a saved fit", decode_times=times, decode_timedelta=False) as file:
        dataset = file.load()
    record.check_record(dataset, str(path))
    return Fit(dataset)

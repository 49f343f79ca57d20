"""Progress bars, on standard error."""

from typing import Any

import dask
from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


def progress_bar(shown: bool = True) -> Progress:
    """Return a display to use as a context manager."""
    label = TextColumn("{task.description}", markup=False)
    columns = (
        label,
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    return Progress(*columns, console=Console(stderr=True), disable=not shown)


def compute_with_progress(collection: Any, label: str) -> Any:
    """Compute under a bar. On a cluster, which calls no callbacks, the bar only pulses."""
    with progress_bar() as bar:
        task = bar.add_task(label, total=None)

        def update(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
            done = len(state["finished"])
            left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            bar.update(task, completed=done, total=done + left)

        with Callback(posttask=update):
            (computed,) = dask.compute(collection)
        bar.update(task, completed=1, total=1)
    return computed

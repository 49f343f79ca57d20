"""CPU time and memory for reading case tables."""

import gzip
import multiprocessing
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from timing import table

ROWS = 40_000
COUNTY = {"select": {"state": "State 7", "county": "County 21"}}


def _series(rng):
    cases = rng.poisson(2000, ROWS)
    return pd.DataFrame(
        {
            "date": pd.date_range("1910-01-01", periods=ROWS),
            "cases": cases,
            "deaths": rng.poisson(20, ROWS),
            "rate": (cases / rng.uniform(50, 60, ROWS)).round(4),
        }
    )


def _counties(rng, days, counties=3200):
    """The layout of the New York Times' file, with a letter outside ASCII as it has."""
    county = np.tile(np.arange(counties), days)
    totals = rng.poisson(30, (days, counties)).cumsum(axis=0).ravel()
    names = np.array(["Doña Ana", *(f"County {n}" for n in range(1, 64))])
    return pd.DataFrame(
        {
            "date": pd.date_range("2020-01-21", periods=days).repeat(counties),
            "county": names[county % 64],
            "state": np.array([f"State {n}" for n in range(50)])[county // 64],
            "fips": 10_001 + county,
            "cases": totals,
            "deaths": totals // 80,
        }
    )


def _write_files(folder):
    rng = np.random.default_rng(1)
    series = _series(rng)
    series.to_csv(folder / "days.csv", index=False)
    series.to_csv(
        folder / "european.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    )
    series.to_excel(folder / "days.xlsx", index=False)
    _counties(rng, days=80, counties=500).to_csv(folder / "long.csv", index=False)
    onsets = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, ROWS), "D")
    patients = pd.DataFrame({"age": rng.integers(0, 99, ROWS), "onset": onsets})
    patients.to_csv(folder / "line_list.csv", index_label="id")
    _counties(rng, days=1060).to_csv(folder / "counties.csv", index=False)
    with (
        (folder / "counties.csv").open("rb") as plain,
        gzip.open(folder / "counties.csv.gz", "wb", compresslevel=1) as packed,
    ):
        shutil.copyfileobj(plain, packed)


def _peak_megabytes():
    """Linux only. getrusage would report the peak of the parent process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def _measure(path, options):
    from episim import read_cases

    before, seconds = _peak_megabytes(), []
    for _ in range(1 if path.stat().st_size > 10**7 else 3):
        start = time.process_time()
        cases = read_cases(path, **options)
        seconds.append(time.process_time() - start)
    return cases.sizes["time"], f"{min(seconds):.2f}", f"{_peak_megabytes() - before:.0f}"


def reading():
    """Each file is read in a new process, so that the peak of memory is its own."""
    jobs = {
        "40,000 days, CSV": ("days.csv", {}),
        "40,000 days, as 31.03.2020;1,5": ("european.csv", {}),
        "40,000 days, xlsx": ("days.xlsx", {}),
        "40,000 rows by county, summed": ("long.csv", {"duplicates": "sum"}),
        "40,000 cases, counted": ("line_list.csv", {"count": "day"}),
        "3.4 million rows, one county": ("counties.csv", COUNTY),
        "the same as .gz": ("counties.csv.gz", COUNTY),
        "3.4 million rows, one state summed": (
            "counties.csv",
            {"select": {"state": "State 7"}, "duplicates": "sum", "cumulative": True},
        ),
    }
    rows, spawn = [], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        _write_files(Path(folder))
        for label, (name, options) in jobs.items():
            path = Path(folder, name)
            with ProcessPoolExecutor(1, mp_context=spawn) as pool:
                measured = pool.submit(_measure, path, options).result()
            rows.append([label, f"{path.stat().st_size / 1e6:.1f}", *measured])
    table(["Table", "MB", "Times", "CPU seconds", "Added memory, MB"], rows)

import errno
import json
import shutil
import subprocess
import time
from pathlib import Path
from unittest import mock

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import DATA, kernel_calls, output_of, start_python

import episim as es

RUN = {
    "params": {"beta": [0.5, 1.3]},
    "seeds": 64,
    "t_end": 5,
    "chunks": {"seed": 2, "parameter": 1},
}


@pytest.fixture
def ds(monkeypatch):
    monkeypatch.setattr("episim._ensemble.storage.CPU_COUNT", 2)
    return es.simulate(["sis_switching", "sir_levy"], **RUN | {"seeds": 12})


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("compression", [0, 5])
def test_a_streamed_file_holds_everything(ds, compression):
    ds.epi.to_netcdf("run.nc", compression=compression, progress=False)
    stored = xr.load_dataset("run.nc")
    xr.testing.assert_identical(stored, ds.compute())
    assert stored["I"].encoding["zlib"] == bool(compression)
    assert listing() == ["run.nc"]


@pytest.mark.parametrize("method", ["verdict", "stationary_histogram", "extinction", "rerun"])
def test_any_result_can_be_streamed(ds, method):
    for result in (getattr(ds.epi, method)(), getattr(ds.compute().epi, method)()):
        result.epi.to_netcdf("result.nc", overwrite=True, compression=1, progress=False)
        xr.testing.assert_identical(xr.load_dataset("result.nc"), result.compute())


def test_a_file_reruns_to_the_same_bits(ds):
    ds.to_netcdf("run.nc")
    stored = xr.load_dataset("run.nc")
    part = stored.isel(model=1, parameter=[1], seed=[7, 2], time=slice(3, None, 5))
    for original in (stored, part, stored.epi.grid(), stored.isel(seed=3, time=9)):
        xr.testing.assert_equal(
            original.epi.rerun()[["I", "log_infected"]], original[["I", "log_infected"]]
        )


def test_an_existing_file_is_kept(ds):
    Path("run.nc").write_text("precious")
    with kernel_calls() as calls, pytest.raises(es.EpisimError, match="exists already"):
        ds.epi.to_netcdf("run.nc")
    assert (calls.call_count, Path("run.nc").read_text()) == (0, "precious")


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left"), es.EpisimError),
    ],
)
def test_an_interrupted_write_goes_on_where_it_stopped(ds, fault, raised):
    Path("run.nc").write_text("precious")
    save = np.savez

    def save_ten(path, **arrays):
        if spy.call_count > 10:
            path.write_bytes(b"half a part")
            raise fault
        save(path, **arrays)

    with mock.patch("numpy.savez", side_effect=save_ten) as spy, pytest.raises(raised):
        ds.epi.to_netcdf("run.nc", overwrite=True, progress=False)
    assert Path("run.nc").read_text() == "precious"
    next(Path().glob("run.nc.partial-*/part0-0-0.npz")).write_bytes(b"lost in a power cut")
    with kernel_calls() as calls:
        ds.epi.to_netcdf("run.nc", overwrite=True, progress=False)
    assert calls.call_count == 24 - 9
    xr.testing.assert_identical(xr.load_dataset("run.nc"), ds.compute())
    assert listing() == ["run.nc"]


def test_a_write_that_fails_while_joining_computes_nothing_again(ds):
    full = mock.patch.object(xr.Dataset, "to_netcdf", side_effect=RuntimeError("NetCDF: HDF error"))
    with full, pytest.raises(es.EpisimError, match="disk full"):
        ds.epi.to_netcdf("run.nc", progress=False)
    assert not Path("run.nc").exists()
    with kernel_calls() as calls:
        ds.epi.to_netcdf("run.nc", progress=False)
    assert calls.call_count == 0


def test_a_killed_process_is_resumed_by_another():
    run = RUN | {"seeds": 200}
    writer = start_python(
        f"import episim as es; es.simulate('sis_levy', **{run}).epi.to_netcdf('run.nc')"
    )
    while len(list(Path().glob("run.nc.partial-*/part*.npz"))) < 10:
        assert writer.poll() is None
        time.sleep(0.005)
    writer.kill()
    writer.communicate()
    assert not Path("run.nc").exists()
    ds = es.simulate("sis_levy", **run)
    with kernel_calls() as calls:
        ds.epi.to_netcdf("run.nc", progress=False)
    assert 0 < calls.call_count <= 191
    xr.testing.assert_identical(xr.load_dataset("run.nc"), ds.compute())


def test_a_file_that_cannot_fit_is_refused_at_once():
    huge = es.simulate("sir_levy", seeds=10**6, params={"beta": np.linspace(0.05, 0.1, 10)})
    tight = mock.patch("shutil.disk_usage", return_value=mock.Mock(free=10**9))
    with tight, pytest.raises(es.EpisimError, match="1 GB are free"):
        huge.epi.to_netcdf("run.nc")
    assert listing() == []


@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_zarr_works_through_xarray(ds):
    ds.to_zarr("run.zarr")
    stored = xr.open_zarr("run.zarr")
    xr.testing.assert_equal(stored, ds)
    xr.testing.assert_allclose(stored.epi.extinction(), ds.epi.extinction())


def test_a_reader_without_episim_learns_how_the_file_was_made(ds):
    ds.epi.to_netcdf("run.nc", progress=False)
    with netCDF4.Dataset("run.nc") as file:
        assert (file.Conventions, file.episim_format_version, file.scheme) == (
            "CF-1.11",
            2,
            "splitting",
        )
        assert json.loads(file.episim_models)[1]["drift"]["R"] == "gamma*I - mu1*R"
        assert all("long_name" in variable.ncattrs() for variable in file.variables.values())
        assert "_FillValue" not in file["time"].ncattrs()
    reader = "import xarray; print(xarray.open_dataset('run.nc').time.dtype)"
    assert output_of(start_python(reader)) == "float64"


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_the_file(ds):
    ds.epi.to_netcdf("run.nc", compression=3, progress=False)
    assert "double I(model, parameter, seed, time)" in subprocess.check_output(
        ["ncdump", "run.nc"], text=True
    )


def test_a_format_1_file_opens_whole():
    stored = xr.load_dataset(DATA / "format_1.nc")
    assert stored.epi.models["format_1"].drift == es.load_model(DATA / "format_1.toml").drift
    mean = stored.epi.persistence_in_mean().epi.sel(gamma=0.2, model="format_1")["estimate"]
    expected = stored["I"][0, 0].sel(time=slice(2, 4)).integrate("time").mean() / 2
    assert mean.item() == pytest.approx(expected.item())
    xr.testing.assert_allclose(stored.epi.rerun(), stored, rtol=1e-9)


@pytest.mark.parametrize("method", ["persistence_in_mean", "verdict", "rerun"])
def test_a_newer_format_is_refused(ds, method):
    with pytest.raises(es.EpisimError, match=r"format version 3.*Upgrade episim"):
        getattr(ds.assign_attrs(episim_format_version=3).epi, method)()


def test_equations_in_a_file_are_parsed_and_never_run(ds):
    text = ds.attrs["episim_models"].replace("gamma*I - mu1*R", "open('made', 'w')")
    with pytest.raises(es.EpisimError, match="Unknown function 'open'"):
        ds.assign_attrs(episim_models=text).epi.rerun()
    assert listing() == []

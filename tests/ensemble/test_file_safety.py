"""Inputs are never written over, damage is called damage, and a shared cache is not trusted."""

import hashlib
import os
import pickle
import shlex
import shutil
from pathlib import Path

import netCDF4
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from support import DATA, output_of, start_python

import episim as es
from episim._cli import main
from episim._engine import cache

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")


def refusal(line):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 1, result.output
    return result.stderr


@pytest.fixture
def run_file():
    es.simulate("sis_gray", seeds=50, t_end=20).epi.to_netcdf("run.nc", progress=False)
    return Path("run.nc")


@pytest.fixture(scope="module")
def fit():
    cases = pd.DataFrame({"day": range(4), "ill": [1, 3, 8, 17]})
    options = {"estimate": {"beta": (1e-4, 1e-2)}, "initial": {"S": 799, "I": 1}}
    return es.fit("kermack_mckendrick", cases, observe={"ill": "I"}, **options)


FIT = "fit model.toml cases.csv --observe ill=I --estimate gamma=0:1"


@posix
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "source"),
    [
        ("report run.nc -o", "run.nc"),
        ("run model.toml -o", "model.toml"),
        ("threshold model.toml -o", "model.toml"),
        ("reproduce model.toml -o", "model.toml"),
        (f"{FIT} -o", "model.toml"),
        (f"{FIT} -o", "cases.csv"),
        (f"{FIT} --plot", "cases.csv"),
    ],
)
def test_no_command_writes_over_its_input(command, source, link):
    shutil.copy(DATA / "format_1.nc", "run.nc")
    shutil.copy(DATA / "format_1.toml", "model.toml")
    Path("cases.csv").write_text("day,ill\n0,1\n1,3\n")
    before = Path(source).read_bytes()
    if link:
        link(source, "other.html")
    output = "other.html" if link else f"../{Path.cwd().name}/{source}"
    assert "is an input" in refusal(f"{command} {output} --overwrite")
    assert Path(source).read_bytes() == before


def test_the_default_page_is_not_the_input_and_outputs_differ():
    shutil.copy(DATA / "format_1.nc", "run.html")
    assert "is an input" in refusal("report run.html --overwrite")
    assert "different names" in refusal(f"{FIT} -o out.png --plot out.png")


def flip_a_value(path, values):
    content = bytearray(path.read_bytes())
    content[content.index(values.tobytes()) + 3] ^= 0x10
    path.write_bytes(content)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_file_is_called_damaged(run_file, fit, share):
    fit.to_netcdf("fit.nc")
    for path in (run_file, Path("fit.nc")):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "run.nc is damaged" in refusal("report run.nc")
    with pytest.raises(es.EpisimError, match=r"fit\.nc is damaged"):
        es.load_fit("fit.nc")


def test_a_changed_number_is_called_damaged(run_file, fit):
    flip_a_value(run_file, xr.load_dataset(run_file)["I"].values.ravel()[500:504])
    assert "run.nc is damaged" in refusal("report run.nc")
    fit.to_netcdf("fit.nc")
    flip_a_value(Path("fit.nc"), fit.dataset["fitted"].values)
    with pytest.raises(es.EpisimError, match=r"fit\.nc is damaged"):
        es.load_fit("fit.nc")


@pytest.mark.parametrize("value", ["[{", "{}", "[1]", 0.5, '[{"nome": 1}]'])
@pytest.mark.parametrize("key", ["episim_models", "episim_swept", "episim_format_version"])
def test_a_damaged_attribute_is_called_damaged(run_file, fit, key, value):
    shutil.copy(DATA / "format_1.nc", "old.nc")
    fit.to_netcdf("fit.nc")
    for name in ("run.nc", "old.nc", "fit.nc"):
        with netCDF4.Dataset(name, "a") as file:
            file.setncattr(key, value)
    for name in ("run.nc", "old.nc"):
        assert "damaged" in refusal(f"report {name}")
        with pytest.raises(es.EpisimError, match="damaged"):
            xr.load_dataset(name).epi.persistence_in_mean()
    with pytest.raises(es.EpisimError, match="damaged"):
        es.load_fit("fit.nc")


@pytest.mark.parametrize("key", ["episim_calendar", "episim_fit_format_version", "dt", "level"])
def test_a_damaged_attribute_of_a_fit_is_called_damaged(fit, key):
    fit.dataset.assign_attrs({key: "{"}).to_netcdf("fit.nc")
    with pytest.raises(es.EpisimError, match=f"{key} is missing or damaged"):
        es.load_fit("fit.nc")


@pytest.mark.parametrize("name", ["episim_setup", "episim_step"])
def test_a_record_that_was_cut_short_is_called_damaged(run_file, name):
    ds = xr.load_dataset(run_file)
    with pytest.raises(es.EpisimError, match=f"damaged: its coordinate {name}"):
        ds.assign_coords({name: ds[name].astype("S28")}).epi.rerun()


class Marker:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@posix
@pytest.mark.parametrize(
    ("folder_mode", "file_mode", "owner"),
    [(0o777, 0o600, 0), (0o770, 0o600, 0), (0o700, 0o606, 0), (0o700, 0o660, 0), (0o700, 0o600, 1)],
)
def test_a_cache_that_others_can_write_to_is_not_unpickled(
    folder_mode, file_mode, owner, monkeypatch
):
    entry, payload = Path("cache/key.kernel"), pickle.dumps(Marker())
    entry.parent.mkdir()
    entry.write_bytes(hashlib.sha256(entry.name.encode() + payload).digest() + payload)
    entry.chmod(file_mode)
    entry.parent.chmod(folder_mode)
    user = os.geteuid()
    monkeypatch.setattr(os, "geteuid", lambda: user + owner)
    assert cache._read(entry) is None
    assert not Path("unpickled").exists()


@posix
def test_a_shared_cache_is_reported_and_a_private_one_works_under_any_umask():
    code = """
import os; os.umask(0)
import episim as es
print(es.simulate("sis_gray", seeds=1, t_end=1)["I"].values[0, 0, 0, -1])
"""
    Path("shared").mkdir()
    Path("shared").chmod(0o777)
    out, err = start_python(code, EPISIM_CACHE_DIR="shared").communicate(timeout=300)
    assert "Others can write" in err
    assert not list(Path("shared").iterdir())
    assert output_of(start_python(code, EPISIM_CACHE_DIR="own")) == out.strip()
    no_compiling = "import episim._engine.cache as cache; cache.compile_kernel = None\n"
    assert output_of(start_python(no_compiling + code, EPISIM_CACHE_DIR="own")) == out.strip()


def test_numba_disable_jit_gets_a_plain_message():
    code = "from episim._cli import main; main(['run', 'sis_gray', '--t-end', '1'])"
    _, err = start_python(code, NUMBA_DISABLE_JIT="1").communicate(timeout=300)
    assert err.strip().splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT is set")
    assert "Traceback" not in err
    assert "sis_gray" in output_of(start_python(code, NUMBA_DISABLE_JIT="0"))

"""Shared by the tests and the examples in docstrings."""

import pytest
from hypothesis import settings

import episim

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace["es"] = episim
    monkeypatch.chdir(tmp_path)

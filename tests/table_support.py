"""What the tests of case tables share."""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import episim as es


def saved(content, name="cases.csv"):
    """Write a table in the test's own folder."""
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(content, **options):
    return es.read_cases(saved(content), **options)


def dates(cases):
    return [str(label).removesuffix("T00:00:00") for label in cases["time"].values]


def values(cases, name="cases"):
    return [None if np.isnan(value) else value for value in cases[name].values.tolist()]


def refusal(content, **options):
    with pytest.raises(es.EpisimError) as caught:
        read(content, **options)
    return str(caught.value)


def warned(content, **options):
    """Return the result and its only warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        cases = read(content, **options)
    (warning,) = caught
    return cases, str(warning.message)


def offered(message, argument):
    """Copy an argument from a message, as a user would."""
    value = re.search(rf"\b{argument}=(\{{.*?\}}|\[.*?\]|'.*?'|\w+)", message)[1]
    return {argument: ast.literal_eval(value)}

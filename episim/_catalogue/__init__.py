"""The published models: every TOML file in this folder is one entry."""

import functools
from pathlib import Path

from episim._errors import unknown
from episim._model.model import Model, load_model

_FOLDER = Path(__file__).parent


def list_models() -> list[str]:
    """List the names of the catalogue's models.

    Examples
    --------
    >>> "sis_levy" in es.list_models()
    True
    """
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def get_model(name: str) -> Model:
    """Return a model of the catalogue, with the values of its main example as defaults.

    Parameters
    ----------
    name : str
        One of `list_models`.

    Examples
    --------
    >>> es.get_model("sir_levy").states
    ('S', 'I', 'R')
    """
    if name not in list_models():
        raise unknown("model", name, list_models())
    return _load(name)


@functools.cache
def _load(name: str) -> Model:
    return load_model(_FOLDER / f"{name}.toml")

"""The package's error and warning, and help with their wording."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path


class EpisimError(ValueError):
    """Input that episim refuses. The message names the cause and the mend."""


class EpisimWarning(UserWarning):
    """A result that needs care, such as one computed with a coarse step."""


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> EpisimError:
    """Build the error for a name that is not among the `known` ones."""
    names = list(dict.fromkeys(known))
    close = [n for n in names if n.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = f" Choose from: {', '.join(names)}." if names else " None is defined."
    place = f" {where}" if where else ""
    return EpisimError(f"Unknown {kind} {name!r}{place}.{hint}{choices}")


def check_known(kind: str, names: Iterable[object], known: Iterable[str], where: str = "") -> None:
    """Refuse the first of `names` that is not among the `known` ones."""
    known = dict.fromkeys(known)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known, where)


def warn(message: str) -> None:
    """Issue an `EpisimWarning` that points at the first caller outside the package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpisimWarning, stacklevel=level)

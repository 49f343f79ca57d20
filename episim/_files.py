"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from episim._errors import EpisimError


def is_same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    """Tell whether two paths lead to one file, also through links or before it exists."""
    one, other = (Path(os.path.realpath(Path(path).expanduser())) for path in (first, second))
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def check_destination(
    path: str | os.PathLike[str], overwrite: bool, inputs: Iterable[str | os.PathLike[str]] = ()
) -> Path:
    """Refuse a path that cannot be written, or is one of `inputs`, before any work is done."""
    target = Path(path).expanduser()
    if target.exists() and any(is_same_file(target, source) for source in inputs):
        raise EpisimError(f"{target} is an input of this command. Give the output another name.")
    if target.is_dir():
        raise EpisimError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise EpisimError(
            f"{target} exists already. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise EpisimError(
            f"Cannot write in {target.parent}. Create that folder, or choose another."
        )
    return target


@contextlib.contextmanager
def write_atomically(
    path: str | os.PathLike[str], overwrite: bool = False, *, folder: Path | None = None
) -> Iterator[Path]:
    """Yield a temporary path, beside `path` or in `folder`, and rename it if the block succeeds."""
    target = check_destination(path, overwrite)
    draft = (folder or target.parent) / f".draft-{secrets.token_hex(4)}{target.suffix}"
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(check_destination(target, overwrite))  # it may have appeared meanwhile
    finally:
        draft.unlink(missing_ok=True)

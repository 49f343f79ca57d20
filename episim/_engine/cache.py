"""Compiled kernels, kept in memory and in a folder that processes share.

numba's own cache keys a function on its source file, which a generated kernel lacks, and loads
whatever it finds. Here an entry is one file, named by everything that shapes the machine code,
checksummed, and renamed into place. A bad or unwritable entry only costs a compilation.
Loading an entry runs code, so only what nobody else could have written is loaded.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from platformdirs import user_cache_dir

from episim._engine import kernel
from episim._engine.program import Program
from episim._errors import EpisimError

_DIGEST_BYTES = hashlib.sha256().digest_size
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


def directory() -> Path:
    """Return the cache folder, which EPISIM_CACHE_DIR overrides."""
    return Path(os.environ.get("EPISIM_CACHE_DIR") or user_cache_dir("episim", appauthor=False))


@functools.cache
def _toolchain() -> bytes:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__
    return hashlib.sha256(repr((sources, processor, versions)).encode()).digest()


def _is_private(status: os.stat_result) -> bool:
    """Tell whether only this user can write to a file or folder. Windows has no such bits."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _report_shared(folder: Path) -> None:
    # Not a warning, since no result is affected.
    logging.getLogger("episim").warning(
        "Others can write to the kernel cache %s, so it is not used and kernels are compiled "
        "anew. Set EPISIM_CACHE_DIR to a folder of your own that only you can write to.",
        folder,
    )


def _is_shared(folder: Path) -> bool:
    try:
        return not _is_private(folder.stat())
    except OSError:  # it is yet to be made
        return False


def _read(path: Path) -> CompileResult | None:
    if _is_shared(path.parent):
        _report_shared(path.parent)
        return None
    try:
        with path.open("rb") as file:
            # The open file is checked, since the name could meanwhile lead to another.
            if not _is_private(os.fstat(file.fileno())):
                return None
            content = file.read()
    except OSError:
        return None
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if digest != hashlib.sha256(path.name.encode() + payload).digest():
        return None
    with global_compiler_lock:
        return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(payload))


def _write(path: Path, compiled: CompileResult) -> None:
    if _is_shared(path.parent):
        return
    with global_compiler_lock:
        payload = dumps(compiled._reduce())
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(hashlib.sha256(path.name.encode() + payload).digest() + payload)
            draft.chmod(0o600)
            draft.replace(path)


def compile_kernel(program: Program, name: str) -> Any:
    """Compile without the cache, and return numba's dispatcher."""
    function = kernel.build(program, name)
    function.compile(kernel.SIGNATURE)
    return function


def get_kernel(program: Program) -> Callable[..., None]:
    """Return the program's kernel, compiling it only if no process has before."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise EpisimError(
            "NUMBA_DISABLE_JIT is set, and episim cannot simulate without compiling. Unset it, "
            "or set it to 0."
        )
    with _lock:
        if program.fingerprint not in _loaded:
            key = hashlib.sha256(_toolchain() + program.fingerprint.encode()).hexdigest()[:40]
            path = directory() / f"{key}.kernel"
            compiled = _read(path)
            if compiled is None:
                compiled = compile_kernel(program, f"kernel_{key}").overloads[kernel.SIGNATURE]
                _write(path, compiled)
            _loaded[program.fingerprint] = compiled
        return _loaded[program.fingerprint].entry_point

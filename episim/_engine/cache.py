"""Compiled kernels, kept in memory and in a folder that processes share.

numba's own cache keys a function on its source file, which a generated kernel lacks, and loads
whatever it finds. Here an entry is one file, named by everything that shapes the machine code,
checksummed, and renamed into place. A bad or unwritable entry only costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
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


def _read(path: Path) -> CompileResult | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if digest != hashlib.sha256(path.name.encode() + payload).digest():
        return None
    with global_compiler_lock:
        return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(payload))


def _write(path: Path, compiled: CompileResult) -> None:
    with global_compiler_lock:
        payload = dumps(compiled._reduce())
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(hashlib.sha256(path.name.encode() + payload).digest() + payload)
            draft.replace(path)


def compile_kernel(program: Program, name: str) -> Any:
    """Compile without the cache, and return numba's dispatcher."""
    function = kernel.build(program, name)
    function.compile(kernel.SIGNATURE)
    return function


def get_kernel(program: Program) -> Callable[..., None]:
    """Return the program's kernel, compiling it only if no process has before."""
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

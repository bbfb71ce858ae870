"""Numba decorators, with a disk cache that works from a read-only install."""

import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import platformdirs

from acoustic_rot.files.atomic import why_unwritable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from acoustic_rot\.(?!files)([\w.]+) import", re.MULTILINE)
_config_lock = threading.RLock()

# Fused multiply-adds only: full fast-math would assume that no value is infinite or NaN.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_INTERNAL = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function on first use, release the GIL in it, and keep the code on disk."""
    return _cached(numba.njit(nogil=True, **OPTIONS)(function))


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets the compiler vectorize them."""
    options = OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return _cached(numba.njit(nogil=True, **options)(function))


def uncompiled(function: Function) -> Function:
    """A kernel's source as Python runs it, for arguments that compiled code cannot take."""
    return cast(Function, cast(Any, function).py_func)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(_nrt=True, **_INTERNAL)(function))


def inline(function: Function, *, allocates: bool = False) -> Function:
    """Like `helper`, for a function that should merge into each of its callers.

    Unless it `allocates`, it may neither make nor return arrays. That spares counting the
    references to those it gets, which is a third of a small simplex solve.
    """
    return cast(Function, numba.njit(forceinline=True, _nrt=allocates, **_INTERNAL)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator for hand-written LLVM. Callers leave out the first argument."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))


def keep_on_disk(compiled: Any) -> None:
    """Turn on the cache of a dispatcher or C function. A damaged entry is compiled again."""
    if not is_cache_writable():
        return
    with suppress(RuntimeError):  # no folder is writable; each process then compiles anew
        compiled.enable_caching()
        cache, load = compiled._cache, compiled._cache.load_overload

        def load_or_forget(*arguments: Any) -> Any:
            try:
                return load(*arguments)
            except Exception:  # unpickling can raise anything
                try:
                    cache.flush()
                except OSError:
                    cache.disable()
                return None

        cache.load_overload = load_or_forget


def _cached(dispatcher: Any) -> Any:
    with cache_folder(dispatcher.__module__):
        keep_on_disk(dispatcher)
    return dispatcher


@contextmanager
def cache_folder(module: str) -> Iterator[None]:
    """Point Numba at a folder named after the source of `module` and of all that it imports.

    Numba itself watches one file only, and would keep stale copies of inlined helpers.
    """
    config: Any = numba.config
    with _config_lock:
        previous, config.CACHE_DIR = config.CACHE_DIR, str(_root() / _source_digest(module))
        try:
            yield
        finally:
            config.CACHE_DIR = previous


def is_cache_writable() -> bool:
    """Numba's own test would take almost for ever to say no on Windows."""
    return _is_writable(_root())


def _root() -> Path:
    return Path(
        os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("acoustic-rot-code")
    )


@functools.cache
def _is_writable(folder: Path) -> bool:
    return not why_unwritable(folder)


@functools.cache
def _source_digest(module: str) -> str:
    sources: dict[str, str] = {}
    pending = [module.removeprefix("acoustic_rot.")]
    while pending:
        name = pending.pop()
        path = _PACKAGE.joinpath(*name.split(".")).with_suffix(".py")
        if name not in sources and path.is_file():
            sources[name] = path.read_text(encoding="utf-8")
            pending += _IMPORT.findall(sources[name])
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]

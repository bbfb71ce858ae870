"""Importing from a library that asks Numba for a disk cache, even where it can have none."""

import functools
import pkgutil
import threading
from collections.abc import Callable
from typing import Any

import numba

_DECORATORS = ("jit", "njit", "vectorize", "guvectorize")
_lock = threading.Lock()


@functools.cache
def imported(name: str) -> Callable[..., Any]:
    """The function that is named as "package.module:function"."""
    with _lock:
        try:
            return pkgutil.resolve_name(name)
        except Exception:  # no folder is writable, or the cache is damaged and raises anything
            return _imported_without_cache(name)


def _imported_without_cache(name: str) -> Callable[..., Any]:
    """Numba has no setting that turns its cache off, so its decorators are told one by one."""
    originals = {each: getattr(numba, each) for each in _DECORATORS}
    try:
        for each, decorator in originals.items():
            setattr(numba, each, functools.partial(_without_cache, decorator))
        return pkgutil.resolve_name(name)
    finally:
        for each, decorator in originals.items():
            setattr(numba, each, decorator)


def _without_cache(decorator: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    options.pop("cache", None)
    return decorator(*arguments, **options)

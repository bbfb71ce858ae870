"""Importing from a library that asks Numba for a disk cache, even where it can have none."""

import functools
import pkgutil
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from acoustic_rot.compiled.jit import cache_folder, is_cache_writable

_DECORATORS = ("jit", "njit", "vectorize", "guvectorize")


@functools.cache
def imported(name: str) -> Callable[..., Any]:
    """The function that is named as "package.module:function"."""
    with cache_folder(__name__):  # the library's own folder may be read-only
        if is_cache_writable():
            with suppress(Exception):  # a damaged cache raises anything
                return pkgutil.resolve_name(name)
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

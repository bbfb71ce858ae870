"""Paths as the user sees them."""

import os
from pathlib import Path


def absolute(path: str | os.PathLike[str]) -> Path:
    """Without any `..`, but with its links, since a collection may consist of those."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def relative(path: str | os.PathLike[str], folder: str | os.PathLike[str]) -> Path:
    """The way from a folder to a path; the absolute path, if that lies on another drive."""
    try:
        return Path(os.path.relpath(path, folder))
    except ValueError:
        return absolute(path)

"""Paths as the user sees them."""

import os
import re
from collections.abc import Iterable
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


def common_folder(paths: Iterable[Path]) -> Path | None:
    """Of absolute paths. None if they lie on several drives, or there are none."""
    try:
        return Path(os.path.commonpath(list(paths)))
    except ValueError:
        return None


def below(path: Path, folder: Path | None) -> Path:
    """An absolute path from a folder above it. Without one, its drive becomes a folder."""
    if folder is not None:
        return path.relative_to(folder)
    return type(path)(*re.findall(r"[^\\/:?]+", path.drive), *path.parts[1:])

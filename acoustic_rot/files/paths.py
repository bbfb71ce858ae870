"""Paths as the user sees them."""

import os
from pathlib import Path


def absolute(path: str | os.PathLike[str]) -> Path:
    """Without any `..`, but with its links, since a collection may consist of those."""
    return Path(os.path.abspath(path))  # noqa: PTH100

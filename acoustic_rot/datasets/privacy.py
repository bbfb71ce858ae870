"""Keeping the owner's folders out of what gets shared: models and reports."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.files.paths import absolute


class FolderHider:
    """Called on text, it makes the absolute paths in it relative. Other values are left alone."""

    def __init__(self, datasets: Iterable[Dataset], others: Iterable[Path] = ()) -> None:
        named = [*others]
        for dataset in datasets:
            # On another drive, no folder of the dataset is above a file.
            drive = dataset.folder().drive
            named += {
                c.path.parent for c in dataset.clips if c.path and c.path.drive not in ("", drive)
            }
            named += [dataset.folder(), dataset.root]
        parents = {absolute(path).parent for path in named}
        folders = [each for each in (*parents, Path.cwd(), Path.home()) if each != each.parent]
        longest_first = sorted((f"{each}{os.sep}" for each in folders), key=len, reverse=True)
        self._pattern = re.compile(
            r"(?<![\w/.])(?:" + "|".join(map(re.escape, longest_first)) + ")"
        )

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, str) or os.sep not in value:
            return value
        # Markup is text that must not be escaped again.
        return type(value)(self._pattern.sub("", value))

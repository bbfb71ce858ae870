"""Keeping a dataset's test split out of the clips that are learned from without labels."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts.dcase import held_back_lists
from acoustic_rot.datasets.layouts.manifest import read_manifest
from acoustic_rot.datasets.layouts.options import Options
from acoustic_rot.datasets.names import SPLITS, provenance
from acoustic_rot.errors import counted, some, tell
from acoustic_rot.files.paths import absolute


def without_test_clips(
    clips: Sequence[Clip], tested: Sequence[Clip], encoding: str | None
) -> list[Clip]:
    """Return the clips of one folder or list without its test clips, unless it holds only those.

    Test clips are those of a dataset's test split, those in `tested`, and the other clips of their
    recordings. A test split is found from where the files lie, so it makes no difference whether
    the user named the dataset, its folder of audio or one of its lists.
    """
    paths = [clip.path and absolute(clip.path) for clip in clips]
    parents = {path.parent for path in paths if path}
    folders = {folder for parent in parents for folder in (parent, *parent.parents)}
    lists = {path: folder for folder in folders for path in held_back_lists(folder)}
    options = Options("evaluation", encoding)
    listed = (
        clip for path, root in lists.items() for clip in read_manifest(path, root, options).clips
    )
    held_back = _recordings(absolute(clip.path) for clip in (*listed, *tested) if clip.path)
    test_folders = _test_folders(folders)
    inside = {
        parent for parent in parents if not test_folders.isdisjoint([parent, *parent.parents])
    }
    if not (held_back or inside):
        return list(clips)
    kept = [
        clip
        for clip, path in zip(clips, paths, strict=True)
        if not (path and (path.parent in inside or _recordings([path]) <= held_back))
    ]
    if 0 < len(kept) < len(clips):
        places = some(path.name for path in (*lists, *test_folders)) or "--test"
        tell(
            f"left out {counted(len(clips) - len(kept), 'clip')} of the test split ({places}), "
            "which is used only when it is named by itself"
        )
    return kept or list(clips)


def _recordings(paths: Iterable[Path]) -> set[tuple[Path, str]]:
    """Names like take-part1.wav recur by chance, so a recording is known by its folder too."""
    return {(path.parent, provenance(path.name).recording) for path in paths}


def _test_folders(folders: set[Path]) -> set[Path]:
    """Return the folders named like `test` that lie beside one named like `train` or `val`."""
    sides = {folder: SPLITS.get(folder.name.lower()) for folder in folders}
    roots = {folder.parent for folder, side in sides.items() if side in ("train", "validation")}
    return {folder for folder, side in sides.items() if side == "test" and folder.parent in roots}

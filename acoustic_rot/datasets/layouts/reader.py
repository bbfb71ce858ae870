"""The way in: from whatever the user gives to a dataset, or to clips to label."""

import gc
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.formats import LABEL_SUFFIXES
from acoustic_rot.datasets.in_memory import clip_of, is_single, is_table, items_of, origins_of
from acoustic_rot.datasets.layouts.dataframe import read_dataframe
from acoustic_rot.datasets.layouts.dcase import without_damage
from acoustic_rot.datasets.layouts.detect import LAYOUTS, listed_root, read_path
from acoustic_rot.datasets.layouts.finder import Finder
from acoustic_rot.datasets.layouts.options import Options
from acoustic_rot.datasets.layouts.walk import files_in, recordings_among
from acoustic_rot.datasets.several_labels import as_recordings, require_one_label
from acoustic_rot.datasets.source import Samples, Source
from acoustic_rot.datasets.summary import summarize
from acoustic_rot.errors import AcousticRotError, some, tell, warn
from acoustic_rot.util.checks import check_choice

SYNTHETIC_MARK = "SYNTHETIC.txt"


@contextmanager
def _without_collection() -> Iterator[None]:
    """Rows hold no cycles, and searching a long list's for some takes a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Reader(Options):
    @_without_collection()
    def read(self, given: Any) -> Dataset:
        """From a path or a DataFrame. The user is told what was taken."""
        if not (is_table(given) or isinstance(given, str | PathLike)):
            raise AcousticRotError(
                f"data: must be a path or a DataFrame with the columns file and label, not a "
                f"{type(given).__name__}. SceneClassifier takes lists of recordings and labels"
            )
        if self.layout:
            check_choice("layout", self.layout, LAYOUTS)
        path = Path("DataFrame" if is_table(given) else given)
        if not (is_table(given) or path.exists()):
            raise AcousticRotError(f"{path}: no such file or folder")
        dataset = read_dataframe(given, self) if is_table(given) else read_path(path, self)
        if self.multi_label:
            dataset = as_recordings(dataset, self.classes)
        elif self.role == "development":
            require_one_label(dataset, commas_are_text=self.multi_label is False)
            dataset = _without_eventless(dataset, path)
        if not dataset.clips:
            raise AcousticRotError(
                f"{path}: no recordings found. Give a DCASE folder, a folder with one folder for "
                "each class, recordings with their annotations, or a list of files and labels."
            )
        if self.role == "development":
            _require_labels(dataset, path)
        if self.exclude_damaged:
            dataset = without_damage(dataset, self)
        synthetic = (dataset.root / SYNTHETIC_MARK).is_file()
        # From here on the root only names the dataset, which a list does better than its folder.
        dataset = replace(dataset, root=path if path.is_file() else dataset.root)
        summary = summarize(dataset, needs_folds=self.role == "development")
        tell(f"{dataset.root}: " + "\n".join(summary))
        return replace(dataset, synthetic=synthetic, summary=summary)

    def collect(self, given: Any) -> list[Clip]:
        """Clips to label. Those of a list keep their listed names; others are named by path."""
        if is_table(given) and len(given.columns) > 1:
            return list(self.read(given).clips)
        items = [given] if is_single(given) else items_of(given, "paths")
        clips: list[Clip] = []
        for index, path in enumerate(origins_of(items, "paths") if items else []):
            if isinstance(path, Samples):
                clips.append(clip_of(path, index))
            elif path.is_dir() and not listed_root(path, self.role):
                if not (found := recordings_among(files_in(path))):
                    raise AcousticRotError(f"{path}: no recordings found")
                clips += [Clip(str(file), Source(file)) for file in found]
            elif path.is_dir() or path.suffix.lower() in LABEL_SUFFIXES:
                clips += self.read(path).clips
            else:
                clips.append(named_clip(path))
        return clips


def named_clip(path: Path) -> Clip:
    """A file that the user named, or the spectrogram that stands in for it."""
    stand_in = None if path.exists() else Finder(path.parent).locate(path.name)
    return Clip(str(path), Source(stand_in or path))


def _without_eventless(dataset: Dataset, path: Path) -> Dataset:
    """Among spans, a file without times and labels is one in which nothing was found."""
    clips = dataset.clips
    empty = {at for at, clip in enumerate(clips) if clip.labels == () and not clip.source.span}
    if not empty or not any(clip.source.span for clip in clips):
        return dataset
    if names := {clips[at].file for at in empty} - {clip.file for clip in clips if clip.labels}:
        warn(f"{path}: left out recordings in which nothing is marked: {some(names, 3)}")
    return dataset.without(empty)


def _require_labels(dataset: Dataset, path: Path) -> None:
    unknown: tuple[object, ...] = (None,) if dataset.multi_label else (None, ())
    if unlabelled := [clip.name for clip in dataset.clips if clip.labels in unknown]:
        fix = "add them, and name their column 'label' or give --label-column"
        if dataset.layout == "folders":
            fix = "put each in its class's folder, or its annotations beside it"
        elif any(clip.labels == () for clip in dataset.clips) and not dataset.multi_label:
            fix = "fill them in or, if they hold none of the classes, use --multi-label"
        raise AcousticRotError(
            f"{path}: {len(unlabelled)} of {len(dataset.clips)} files have no label "
            f"({some(unlabelled, 3)}); {fix}. Unlabelled data goes to --test or predict."
        )
    spellings: dict[str, str] = {}
    for label in dataset.labels.classes.tolist():
        if (other := spellings.setdefault(_look(label), label)) != label:
            warn(f"{path}: the labels {other!r} and {label!r} count as two classes")


def _look(label: str) -> str:
    """What is left of a label without the differences that a slip of the hand makes."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")

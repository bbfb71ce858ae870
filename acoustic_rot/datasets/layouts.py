"""Telling which layout a dataset has, and reading it."""

import gc
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.annotations import is_annotation
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.dcase import (
    LIST_SUFFIXES,
    SETUP_FOLDERS,
    dcase_lists,
    lists_in,
    read_dcase,
)
from acoustic_rot.datasets.files import Finder, files_in, recordings_among, subfolders
from acoustic_rot.datasets.folders import read_annotated, read_folders
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.datasets.objects import (
    clip_of,
    dataset_from_table,
    is_single,
    is_table,
    items_of,
    origins_of,
)
from acoustic_rot.datasets.rows import dataset_of
from acoustic_rot.datasets.source import Samples, Source, Span
from acoustic_rot.datasets.tables import LIST_COLUMNS, read_table
from acoustic_rot.errors import AcousticRotError, warn

SYNTHETIC_MARK = "SYNTHETIC.txt"
# The paths in these folders' lists are relative to the folder above.
_LIST_FOLDERS = ("meta", "metadata", *SETUP_FOLDERS)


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


@dataclass(frozen=True)
class Reader:
    """How to read a dataset.

    Attributes:
        role: "development" needs labels and keeps the folds; "evaluation" and "any" need
            neither. Of a download's two folders, only "evaluation" takes the evaluation set.
        encoding: The code page of lists that are not Unicode.
        exclude_damaged: Leave out the spans in `error.txt`.
        classes: The labels of the training set, if this is its test set.
    """

    role: str = "development"
    encoding: str | None = None
    exclude_damaged: bool = False
    classes: frozenset[str] = frozenset()

    @_without_collection()
    def read(self, given: Any) -> Dataset:
        """From a path or a DataFrame."""
        if not (is_table(given) or isinstance(given, str | PathLike)):
            raise AcousticRotError(
                f"data: must be a path or a DataFrame with the columns file and label, not a "
                f"{type(given).__name__}. SceneClassifier takes lists of recordings and labels"
            )
        path = Path("DataFrame" if is_table(given) else given)
        if is_table(given):
            dataset = dataset_from_table(given)
        elif not path.exists():
            raise AcousticRotError(f"{path}: no such file or folder")
        elif path.is_file():
            dataset = self._from_file(path)
        elif root := self.listed_root(path):
            manifest = _manifest_in(root)
            dataset = self._from_manifest(manifest, root) if manifest else self._from_dcase(root)
        else:
            dataset = read_folders(path, self.role, self.classes, self.encoding)
        if not dataset.clips:
            raise AcousticRotError(
                f"{path}: no recordings found. Give a DCASE folder, a folder with one folder for "
                "each class, recordings with their annotations, or a list of files and labels."
            )
        if self.role == "development":
            _require_labels(dataset, path)
        if self.exclude_damaged:
            dataset = self._without_damage(dataset)
        synthetic = (dataset.root / SYNTHETIC_MARK).is_file()
        # From here on the root only names the dataset, which a list does better than its folder.
        return replace(dataset, root=path if path.is_file() else dataset.root, synthetic=synthetic)

    def listed_root(self, folder: Path) -> Path | None:
        """The folder, at most two levels down, whose lists describe a dataset."""
        if folder.name in SETUP_FOLDERS and dcase_lists(folder.parent):
            return folder.parent
        level, wanted = [folder], "evaluation" if self.role == "evaluation" else "development"
        for _ in range(3):
            roots = [root for root in level if _manifest_in(root) or dcase_lists(root)]
            if len(roots) > 1:
                roots = [root for root in roots if wanted in root.name.lower()] or roots
            if len(roots) > 1:
                names = ", ".join(str(root) for root in roots)
                raise AcousticRotError(f"{folder}: holds several datasets; name one of {names}")
            if roots:
                return roots[0]
            level = [below for root in level for below in subfolders(root)]
        return None

    def _from_file(self, path: Path) -> Dataset:
        if is_recording(path.name):
            if self.role == "development":
                raise AcousticRotError(f"{path}: is one recording; give a folder or a list of many")
            return Dataset(path.parent, "files", (Clip(path.name, Source(path), None, path.name),))
        if path.stem.lower() == "meta" and (path.parent / "evaluation_setup").is_dir():
            return self._from_dcase(path.parent)
        if is_annotation(path):
            return read_annotated(path, self.encoding)
        folder = path.absolute().parent
        return self._from_manifest(
            path, folder.parent if folder.name in _LIST_FOLDERS else path.parent
        )

    def _from_manifest(self, path: Path, root: Path) -> Dataset:
        rows = read_table(path, root, LIST_COLUMNS, self.encoding)
        if rows and root != path.parent and Finder(path.parent).locate(rows[0].file).is_file():
            root = path.parent
        return replace(dataset_of(rows, root, "manifest"), lists=(path,))

    def _from_dcase(self, root: Path) -> Dataset:
        return read_dcase(root, self.encoding, with_folds=self.role == "development")

    def _without_damage(self, dataset: Dataset) -> Dataset:
        if (path := lists_in(dataset.root).get("error")) is None:
            if self.role == "development":
                raise AcousticRotError(f"{dataset.root}: --exclude-damaged needs its error.txt")
            return dataset
        spans: dict[str, tuple[Span, ...]] = {}
        for row in read_table(path, dataset.root, ("file", "start", "end"), self.encoding):
            if row.span is None:
                raise AcousticRotError(f"{row.place}: expected a file, an onset and an offset")
            spans[row.file] = (*spans.get(row.file, ()), row.span)
        clips = (
            clip._replace(source=replace(clip.source, excluded=spans.get(clip.file, ())))
            for clip in dataset.clips
        )
        return replace(dataset, clips=tuple(clips), lists=(*dataset.lists, path))


def _manifest_in(root: Path) -> Path | None:
    known = [
        ("meta", "esc50"),
        ("metadata", "urbansound8k"),
        ("", "urbansound8k"),
        ("", "manifest"),
    ]
    return next(filter(None, (lists_in(root / folder).get(stem) for folder, stem in known)), None)


def _require_labels(dataset: Dataset, path: Path) -> None:
    if unlabelled := [clip.name for clip in dataset.clips if clip.label is None]:
        fix = (
            "put each in its class's folder, or its annotations beside it"
            if dataset.layout == "folders"
            else "add them, and name their column 'label' if there is a header"
        )
        raise AcousticRotError(
            f"{path}: {len(unlabelled)} of {len(dataset.clips)} files have no label "
            f"({', '.join(unlabelled[:3])}{', …' * (len(unlabelled) > 3)}); {fix}. "
            "Unlabelled data goes to --test or predict."
        )
    spellings: dict[str, str] = {}
    for label in sorted(set(dataset.labels.tolist())):
        if (other := spellings.setdefault(_look(label), label)) != label:
            warn(f"{path}: the labels {other!r} and {label!r} count as two classes")


def _look(label: str) -> str:
    """What is left of a label without the differences that a slip of the hand makes."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def named_clip(path: Path) -> Clip:
    """A file that the user named, or the spectrogram that stands in for it."""
    return Clip(str(path), Source(path if path.exists() else Finder(path.parent).locate(path.name)))


def collect_clips(given: Any, reader: Reader) -> list[Clip]:
    """Clips to label. Those of a list keep their listed names; others are named by their path."""
    if is_table(given) and len(given.columns) > 1:
        return list(reader.read(given).clips)
    items = [given] if is_single(given) else items_of(given, "paths")
    clips: list[Clip] = []
    for index, path in enumerate(origins_of(items, "paths") if items else []):
        if isinstance(path, Samples):
            clips.append(clip_of(path, index))
        elif path.is_dir() and not reader.listed_root(path):
            if not (found := recordings_among(files_in(path))):
                raise AcousticRotError(f"{path}: no recordings found")
            clips += [Clip(str(file), Source(file)) for file in found]
        elif path.is_dir() or path.suffix.lower() in LIST_SUFFIXES:
            clips += reader.read(path).clips
        else:
            clips.append(named_clip(path))
    return clips

"""Search an index by example or by text, or ask it what to label next, given labels in any form."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.class_names import look_alike_warnings, normalized
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.descriptions import read_queries
from acoustic_rot.datasets.formats import LABEL_SUFFIXES
from acoustic_rot.datasets.layouts.walk import files_in
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.errors import AcousticRotError, first_few, inform, warn
from acoustic_rot.files.paths import absolute
from acoustic_rot.index.attribution import Attribution
from acoustic_rot.index.hits import Hit
from acoustic_rot.index.labelling import IndexLabels, WindowLabeller
from acoustic_rot.index.search import IndexSearch
from acoustic_rot.index.storage import StoredIndex, without_network
from acoustic_rot.settings.keys import is_given
from acoustic_rot.util.checks import check_count
from acoustic_rot.workflow.run import Run


def search_of(run: Run, index: StoredIndex) -> IndexSearch:
    """Return the object that searches an index with a run's threads, cache and seed."""
    return IndexSearch(index, run.threads, run.store, run.settings.seed)


def find(run: Run, index: StoredIndex, labels: Any, text: Any, top: int) -> list[Hit]:
    """Return, for each class, up to `top` indexed windows that best fit its examples and words.

    `labels` is a path or DataFrame of example clips, annotations, or yes/no/unsure verdicts on
    earlier results. `text` holds queries, each of which is words or LABEL=WORDS. Either may be
    None. Each hit is (file, start, end, label, score), in seconds, and a class's best comes first.
    Intervals already judged for a class are not returned for it.
    """
    check_count("top", top)
    if labels is None and text is None:
        raise AcousticRotError("find: give examples or verdicts, or words to search for")
    words = {} if text is None else read_queries(text)
    if words and not index.space.has_contexts:
        raise without_network(index)
    dataset = Dataset(index.folder, "files", ()) if labels is None else read_examples(run, labels)
    for sentence in look_alike_warnings(words, known=dataset.labels.classes.tolist()):
        warn(f"text: {sentence}")
    search = search_of(run, index)
    return search.hits(label_windows(run, index, search.attribution, dataset, words), words, top)


def suggest_windows(
    run: Run, index: StoredIndex, labels: Any, count: int, *, unusual: bool
) -> list[Hit]:
    """Return up to `count` typical, or else `unusual`, windows of an index, for a person to label.

    Each has a file, and a start and end in seconds. `labels` is a path or DataFrame of the labels
    so far, or None. Their intervals are not suggested, and typical sounds like them are less likely
    to be.
    """
    check_count("count", count)
    search = search_of(run, index)
    labeller = WindowLabeller(index, search.attribution, run.threads)
    annotations = [] if labels is None else labeller.annotations(read_examples(run, labels))
    return (search.unusual if unusual else search.typical)(annotations, count)


def read_examples(run: Run, labels: Any) -> Dataset:
    """Read a path or DataFrame of example clips, annotations or verdicts as a multi-label dataset.

    A verdict is a yes, no or unsure on an earlier search result. A single recording, or a folder
    that holds recordings but no subfolders or label files, is one class with the name of that file
    or folder.
    """
    path = Path(labels) if isinstance(labels, str | PathLike) else None
    if path and (files := _bare_examples(path)):
        name = normalized(path.stem if path.is_file() else absolute(path).name)
        inform(f"{path}: its audio is taken as examples of the class {name!r}")
        clips = tuple(Clip(file.name, Source(file), (name,), file.name) for file in files)
        dataset = Dataset(path, "folders", clips, multi_label=True)
        run.refuse_outputs_among(dataset.files())
        return dataset
    return run.read(labels, "development", as_examples=True)


def label_windows(
    run: Run,
    index: StoredIndex,
    attribution: Attribution,
    dataset: Dataset,
    described: Collection[str] = (),
) -> IndexLabels:
    """Return the embedded windows in which the dataset marks some class as present or absent.

    The result also holds the classes and the annotated intervals of indexed recordings. Time
    between annotations counts as unknown unless the user sets `unmarked`, since people who search
    have usually annotated only a few events. The `described` classes have words, and need no
    example. Raise an error if there is no class at all.
    """
    settings = run.settings
    if not (described or len(dataset.labels.classes)):
        raise AcousticRotError(
            f"{dataset.root}: there is no example of any class yet. Give a row the verdict yes, "
            "or name some sounds with `acoustic-rot review`"
        )
    denied = {label for clip in dataset.clips for each in clip.denials for label in each.labels}
    if lacking := denied.difference(dataset.labels.classes.tolist(), described):
        warn(f"{dataset.root}: classes with no verdict of yes are left out: {first_few(lacking)}")
    unmarked = settings.unmarked if is_given(settings, "unmarked") else "ignore"
    has_events = any(clip.events and clip.covers != () for clip in dataset.clips)
    if has_events and unmarked == "ignore":
        inform(
            "unmarked time counts as unknown. If every call is marked, add --unmarked background"
        )
    labeller = WindowLabeller(index, attribution, run.threads, unmarked, settings.skip_bad)
    return labeller.of(dataset, described)


def _bare_examples(path: Path) -> list[Path]:
    """Return [path] if it is a recording, or the recordings in it if it is a folder.

    The result is empty for any other file, and for a folder with label files or files in
    subfolders.
    """
    if path.is_file():
        return [path] if is_recording(path.name) else []
    files = files_in(path) if path.is_dir() else []
    if any(file.parent != path or file.suffix.lower() in LABEL_SUFFIXES for file in files):
        return []
    return [file for file in files if is_recording(file.name)]

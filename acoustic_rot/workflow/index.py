"""An index of a collection: building it, and searching it by example."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.collection.building import update
from acoustic_rot.collection.hits import Hit, best_hits
from acoustic_rot.collection.judged import Judge, Judged
from acoustic_rot.collection.space import SAMPLE_WINDOWS, Space, learn_space
from acoustic_rot.collection.storage import WINDOWS, StoredIndex, create, is_index
from acoustic_rot.collection.suggestions import typical_windows
from acoustic_rot.collection.teaching import Lesson
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.formats import LABEL_SUFFIXES
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.datasets.layouts.walk import files_in
from acoustic_rot.datasets.names import is_hidden, is_recording
from acoustic_rot.datasets.source import Source
from acoustic_rot.decoding.ffmpeg import declared_rate
from acoustic_rot.errors import AcousticRotError, BadFile, BadFileError, counted, some, tell, warn
from acoustic_rot.features.settings import PAPER_BANDS, Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.files.atomic import check_writable, locked
from acoustic_rot.files.paths import absolute
from acoustic_rot.settings.keys import Settings, changed, checked_settings, is_given
from acoustic_rot.streams.catalogue import NETWORK_STREAMS
from acoustic_rot.streams.conditions import warn_of_flaws
from acoustic_rot.streams.screening import screen, warn_of_remarks
from acoustic_rot.util.checks import check_count
from acoustic_rot.workflow.preparation import recipe_of
from acoustic_rot.workflow.run import Run

_SECONDS = 1.0
_LOCK = ".lock"
_RATE_PROBES, _FEW = 200, 0.2


@dataclass(frozen=True, repr=False)
class Index:
    """Every window of a collection, ready to be searched. Get one from `build` or `load`."""

    _stored: StoredIndex
    _settings: Settings

    def __repr__(self) -> str:
        return f"Index({str(self._stored.folder)!r}, {summary(self._stored)})"

    def __fspath__(self) -> str:
        return str(self._stored.folder)

    @staticmethod
    def build(paths: Any, out: AnyPath, settings: Settings | None = None) -> "Index":
        """Make the index in the folder `out`, or bring it up to date.

        `paths` is a file, a folder or a list of recordings, or several. One that cannot be used
        gives a warning. `settings` may give `segment` and `embed`, and say where the work is done.
        """
        settings = checked_settings(settings, from_best=True)
        for file, cause in build(paths, Path(out), settings):
            warn(f"left out {file}: {cause}")
        return Index(StoredIndex(Path(out), settings.embed), settings)

    @staticmethod
    def load(path: AnyPath, *, embed: Any = None) -> "Index":
        """Open an index. It holds no code. `embed` is as for `Model.load`."""
        return Index(StoredIndex(Path(path), embed), Settings())

    def find(self, labels: Any, top: int = 20) -> list[Hit]:
        """Each class's `top` best hits that have no verdict yet, the best first.

        `labels` is any dataset or DataFrame: examples, marks or verdicts. A hit has the fields
        `file`, `start`, `end`, `label` and `score`.
        """
        with Run(on_this_machine(self._settings)) as run:
            return find(run, self._stored, labels, top)

    def suggest(self, count: int = 20, labels: Any = None) -> list[Hit]:
        """Typical windows to name, of sounds unlike those that `labels` speaks of."""
        with Run(on_this_machine(self._settings)) as run:
            return suggest_windows(run, self._stored, labels, count)


def stored_of(index: Index) -> StoredIndex:
    """For the rest of the package."""
    return index._stored


def summary(index: StoredIndex) -> str:
    hours = sum(each.seconds for each in index.recordings) / 3600
    windows = f"{counted(len(index), 'window')} of {index.space.windows.length:g} s"
    return f"{counted(len(index.recordings), 'recording')}, {hours:,.2f} hours, {windows}"


def build(paths: Any, folder: Path, settings: Settings) -> list[BadFile]:
    """Returns the files that could not be used. If none could, it raises."""
    _check_folder(folder)
    with Run(settings) as run:
        clips, bad = _whole_files(run.collect(paths))
        if not clips:
            raise BadFileError(bad)
        check_writable(folder / WINDOWS)
        with (folder / _LOCK).open("ab", buffering=0) as lock, locked(lock):
            index = StoredIndex(folder, settings.embed) if is_index(folder) else None
            if index:
                require_same_settings(index, settings)
            clips, bands, misfits = _fitting(run, clips, index.space if index else None)
            if not index:
                index = _created(run, clips, bands, folder)
            given = [paths] if isinstance(paths, str | PathLike) else paths
            folders = [Path(each) for each in given if isinstance(each, str | PathLike)]
            done = update(index, clips, folders, run.workers)

    heard = {each.name: each.heard() for each in done.described}
    warn_of_remarks({name: remark for name, (_, _, remark) in heard.items()})
    warn_of_flaws(list(heard), [traits for traits, _, _ in heard.values()])
    kept = len(clips) - len(heard) - len(done.bad)
    tell(f"described {counted(len(heard), 'recording')}, and kept {kept:,}")
    if done.dropped:
        warn(f"{folder}: dropped recordings that are gone: {some(done.dropped, 3)}")
    _warn_of_contents(StoredIndex(folder), {name: own[0] for name, own in heard.items()})
    return [*bad, *misfits, *done.bad]


def find(run: Run, index: StoredIndex, labels: Any, top: int) -> list[Hit]:
    check_count("top", top)
    judged = judge(run, index, read_examples(run, labels))
    hits = best_hits(Lesson.of(index, judged, run.threads, run.settings.seed), judged.said, top)
    files = {hit.file: index.number_of(Path(hit.file)) for hit in hits}
    if changed_files := [file for file, number in files.items() if number is None]:
        warn(
            f"{index.folder}: these have changed since they were indexed, so their hits are of the "
            f"old sound: {some(changed_files, 3)}. Run `acoustic-rot index` again"
        )
    return hits


def suggest_windows(run: Run, index: StoredIndex, labels: Any, count: int) -> list[Hit]:
    check_count("count", count)
    said = [] if labels is None else Judge(index, run.threads).said(read_examples(run, labels))
    return typical_windows(index, said, count, run.settings.seed)


def read_examples(run: Run, labels: Any) -> Dataset:
    """As under several labels. A recording, or a folder of only those, names its own class."""
    path = Path(labels) if isinstance(labels, str | PathLike) else None
    if path and (files := _bare_examples(path)):
        name = path.stem if path.is_file() else absolute(path).name
        tell(f"{path}: taken for examples of the class {name!r}")
        clips = tuple(Clip(file.name, Source(file), (name,), file.name) for file in files)
        dataset = Dataset(path, "folders", clips, multi_label=True)
        run.refuse_outputs_among(dataset.files())
        return dataset
    return run.read(labels, "development", as_examples=True)


def judge(run: Run, index: StoredIndex, dataset: Dataset) -> Judged:
    """People who search have marked a few calls, and not all, unless they say so."""
    settings = run.settings
    if not len(dataset.labels.classes):
        raise AcousticRotError(
            f"{dataset.root}: has no example of any class yet. Give a row the verdict yes, or name "
            "some sounds with `acoustic-rot review`"
        )
    denied = {label for clip in dataset.clips for each in clip.denials for label in each.labels}
    if lacking := denied.difference(dataset.labels.classes.tolist()):
        warn(f"{dataset.root}: left out classes that have no yes: {some(lacking)}")
    unmarked = settings.unmarked if is_given(settings, "unmarked") else "ignore"
    is_marked = any(clip.events and clip.covers != () for clip in dataset.clips)
    if is_marked and unmarked == "ignore":
        tell("unmarked time is not known; if every call was marked, add --unmarked background")
    return Judge(index, run.threads, unmarked, settings.skip_bad).of(dataset)


def on_this_machine(settings: Settings) -> Settings:
    """Searching an index is too little work for a cluster."""
    return changed(settings, scheduler=None)


def require_same_settings(index: StoredIndex, settings: Settings) -> None:
    """Refuse what the user asks for, and the index has fixed otherwise."""
    features, length = index.space.recipe.features, index.space.windows.length
    fixed = {"segment": length, "features": features.kind}
    fixed |= {key: getattr(features, key) for key in ("band", "channel", "floor_db", "logmel")}
    for key, value in fixed.items():
        if is_given(settings, key) and getattr(settings, key) != value:
            raise AcousticRotError(
                f"{index.folder}: was built with {key} = {value}, not {getattr(settings, key)}. "
                "Leave that setting out, or build another index"
            )
    if settings.embed:
        _ = index.listening  # which refuses another network


def _check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise AcousticRotError(f"{folder}: is a file; an index is a folder of its own")
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    if not is_index(folder) and any(name != WINDOWS and not is_hidden(name) for name in names):
        raise AcousticRotError(f"{folder}: holds other files; an index is a folder of its own")


def _whole_files(clips: Sequence[Clip]) -> tuple[list[Clip], list[BadFile]]:
    """Each file once, whatever spans of it a list names."""
    if not all(clip.path for clip in clips):
        raise AcousticRotError("paths: an index refers to files, so save the samples first")
    paths = {absolute(clip.path): clip.path for clip in clips if clip.path}
    good, bad = [], []
    for path in paths.values():
        if path.is_file():
            good.append(Clip(str(path), Source(path)))
        else:
            bad.append(BadFile(str(path), "is not a regular file" if path.exists() else "missing"))
    return good, bad


def _fitting(
    run: Run, clips: list[Clip], space: Space | None
) -> tuple[list[Clip], int, list[BadFile]]:
    """The clips that have the same number of bands, that number, and the others.

    Audio alone needs no such check, and is checked as it is read.
    """
    features = space.recipe.features if space else recipe_of(run).features
    bands = space.bands if space else None
    if bands in (None, features.bands) and not any(c.source.is_spectrogram for c in clips):
        return clips, features.bands, []
    screened = screen(clips, features, run.threads, run.store, bands=bands, any_length=True)
    if not screened.good:
        raise BadFileError(list(screened.bad.values()))
    return [each.clip for each in screened.good.values()], screened.bands, [*screened.bad.values()]


def _created(run: Run, clips: list[Clip], bands: int, folder: Path) -> StoredIndex:
    settings, recipe = run.settings, recipe_of(run)
    # Transport between phases would take most of the time, and finds no better hits.
    kept = [name for name in recipe.streams if name in (*recipe.averaged, *NETWORK_STREAMS)]
    if not kept:
        raise AcousticRotError("index: needs the averaged streams of --preset best")
    streams = {name: recipe.streams[name] for name in kept}
    features = replace(recipe.features, centred=True, levelled=False)  # here, levels tell much
    features = replace(features, most_rate=_common_rate(clips, features.rate))
    recipe = replace(recipe, features=features, streams=streams, averaged=tuple(kept))
    recipe = recipe.with_bands(bands) if bands == PAPER_BANDS else recipe
    length = settings.segment or _SECONDS / recipe.features.speed
    windows = Windows(length, length / 2)
    create(folder, learn_space(clips, recipe, windows, bands, run.workers, settings.seed))
    return StoredIndex(folder, settings.embed)


def _common_rate(clips: Sequence[Clip], analysed: float) -> float | None:
    """That which nearly all can be brought to, or a rate would be what tells recordings apart."""
    probes = clips[:: -(-len(clips) // _RATE_PROBES)]
    rates = sorted(filter(None, (declared_rate(Path(clip.file)) for clip in probes)))
    if not rates or (lowest := rates[int(_FEW * len(rates))]) >= analysed:
        return None
    if rates[-1] > lowest:
        warn(
            f"the recordings differ in rate, so all are heard as at {lowest} Hz. For sounds "
            "above half of that, index the others apart"
        )
    return lowest


def _warn_of_contents(index: StoredIndex, described: dict[str, Traits]) -> None:
    """Of copies, of new recordings at a lower rate, and of a distance that is outgrown."""
    firsts: dict[str, int] = {}
    copies = [
        str(index.path(at))
        for at, each in enumerate(index.recordings)
        if firsts.setdefault(each.content, at) != at
    ]
    if copies:
        warn(
            f"{index.folder}: holds copies of other recordings, whose events count twice: "
            f"{some(copies, 3)}"
        )
    usual = index.space.recipe.features.most_rate or index.space.recipe.features.rate
    if low := [name for name, traits in described.items() if 0 < traits.rate < usual]:
        warn(
            f"{some(low, 3)}: the rate is under the index's {usual:g} Hz, so calls there are "
            "found only by examples of that rate. Index such recordings apart"
        )
    learned_from = index.space.learned_from
    if 4 * learned_from < min(SAMPLE_WINDOWS, len(index)):
        warn(
            f"{index.folder}: its distance was learned from only {learned_from:,} windows. "
            "For better hits, delete it and build it again"
        )


def _bare_examples(path: Path) -> list[Path]:
    if path.is_file():
        return [path] if is_recording(path.name) else []
    files = files_in(path) if path.is_dir() else []
    if any(file.parent != path or file.suffix.lower() in LABEL_SUFFIXES for file in files):
        return []
    return [file for file in files if is_recording(file.name)]

"""The first stages of every command: dataset, files and mixtures, with the cache between them."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

from acoustic_rot._limits import require_memory
from acoustic_rot._parallel import Cluster, Workers
from acoustic_rot._progress import progress
from acoustic_rot._store import Arrays, digest
from acoustic_rot.cache import Cache, open_store
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.layouts import Reader
from acoustic_rot.errors import AcousticRotError, BadFile
from acoustic_rot.kernels.fused import Views
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.settings import Settings
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.screening import Screened, screen, settle

_LANDMARK_ADVICE = "Approximate the kernel with --landmarks N, for instance 512."


class Data(NamedTuple):
    """A dataset whose files are all usable."""

    dataset: Dataset
    keys: list[str]
    bands: int
    skipped: list[BadFile]


class Stages:
    """The settings, workers and cache of one run."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.recipe = settings, Recipe.of(settings)
        self.store = open_store(settings.cache)
        self.threads = Workers(settings.jobs)
        self.workers = Cluster(settings.scheduler) if settings.scheduler else self.threads

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.workers.close()

    def read(self, path: Path, role: str, trained_on: Dataset | None = None) -> Dataset:
        classes = frozenset(trained_on.labels.tolist() if trained_on else ())
        return Reader(role, self.settings.encoding, self.settings.exclude_damaged, classes).read(
            path
        )

    def check_files(self, *datasets: Dataset, bands: int | None = None) -> list[Data]:
        """Screen all the datasets before failing, so that one message lists every bad file."""
        clips = [clip for dataset in datasets for clip in dataset.clips]
        screened = screen(clips, self.recipe.features, self.threads, self.store, bands=bands)
        settle(screened, skip_bad=self.settings.skip_bad)
        self.recipe = self.recipe.with_bands(screened.audio_bands)
        checked, first = [], 0
        for dataset in datasets:
            checked.append(_usable_part(dataset, screened, first))
            first += len(dataset.clips)
        return checked

    def mixtures(self, data: Data, *, training: bool = True) -> Views:
        recipe = self.recipe if training else replace(self.recipe, robust=False)
        entries = self.per_clip("mixtures", data, _mixture_arrays, recipe)
        # One at a time, so that the arrays and their checked copies are never all in memory.
        fitted = [_mixtures_from(entries.pop(), self.recipe) for _ in range(len(entries))]
        return self.recipe.views(fitted[::-1])

    def per_clip(
        self, kind: str, data: Data, compute: Callable[[Clip, Recipe], Arrays], recipe: Recipe
    ) -> list[Arrays]:
        """`compute` of each clip, from the cache where it is there."""
        # A spectrogram's scale is part of its own key, and means nothing for audio.
        recipe_key = digest(replace(recipe, features=replace(recipe.features, logmel=None)))
        keys = [digest(key, recipe_key) for key in data.keys]
        entries = {key: self.store.load(kind, key) for key in keys}
        missing = {
            key: clip
            for key, clip in zip(keys, data.dataset.clips, strict=True)
            if not entries[key]
        }
        tasks = ((key, (self.portable(clip), recipe)) for key, clip in missing.items())
        with progress(kind, len(missing)) as advance:
            for key, entry in self.workers.run(compute, tasks):
                self.store.save(kind, key, entry)
                entries[key] = entry
                advance(1)
        return [entries[key] or {} for key in keys]

    def portable(self, clip: Clip) -> Clip:
        """Remote workers have their own working directory."""
        return Clip(clip.name, clip.path.absolute(), excluded=clip.excluded)

    def require_room(self, clips: int, lams: int, *, trains: bool = True) -> None:
        """Refuse a run whose kernel cannot fit in memory, or whose distances cannot on disk."""
        settings, streams = self.settings, len(self.settings.streams)
        component = sum(STREAMS[stream].component_bytes for stream in settings.streams)
        mixtures = clips * settings.components * component
        if landmarks := settings.landmarks and min(settings.landmarks, clips):
            # The features, and LIBLINEAR's copy of twice their size.
            kernel, stored = 24 * clips * landmarks, 8 * clips * landmarks
            what, advice = f"{clips:,} clips with {landmarks:,} landmarks", "Use fewer --landmarks."
        else:
            kernel, stored = 8 * clips**2 * trains, 4 * clips**2
            what, advice = f"The exact kernel of {clips:,} clips", _LANDMARK_ADVICE * trains
        require_memory(kernel + mixtures, what, advice)
        if isinstance(self.store, Cache):
            needed, free = stored * lams * streams, shutil.disk_usage(self.store.folder).free
            if needed > free and needed > free + self.store.usage()["distances"].size:
                raise AcousticRotError(
                    f"{what} needs {needed / 1e9:,.1f} GB in {self.store.folder}, which has "
                    f"{free / 1e9:,.1f} GB free. Choose another --cache. {advice}"
                )


def _usable_part(dataset: Dataset, screened: Screened, first: int) -> Data:
    span: Sequence[int] = range(first, first + len(dataset.clips))
    bad = {index - first: screened.bad[index] for index in span if index in screened.bad}
    if len(bad) == len(span):
        raise AcousticRotError(f"{dataset.root}: none of its files can be used")
    keys = [screened.keys[index] for index in span if index in screened.keys]
    return Data(dataset.without(bad), keys, screened.bands, list(bad.values()))


def _mixture_arrays(clip: Clip, recipe: Recipe) -> Arrays:
    return {
        f"{stream}.{name}": array
        for stream, mixture in recipe.fit_clip(clip).items()
        for name in (*STREAMS[stream].fields, "drift")
        if (array := getattr(mixture, name, None)) is not None
    }


def _mixtures_from(arrays: Arrays, recipe: Recipe) -> dict[str, AnyMixture]:
    by_stream: dict[str, Arrays] = {stream: {} for stream in recipe.streams}
    for key, array in arrays.items():
        stream, name = key.split(".")
        by_stream[stream][name] = array
    return {stream: STREAMS[stream].restore(parts) for stream, parts in by_stream.items()}

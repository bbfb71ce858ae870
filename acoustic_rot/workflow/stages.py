"""The first stages of every command: dataset, files and mixtures, with the cache between them."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from acoustic_rot.datasets.copies import with_copies_together
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.layouts import Reader
from acoustic_rot.errors import AcousticRotError, BadFile, warn
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.traits import Traits
from acoustic_rot.files.atomic import refuse_inputs
from acoustic_rot.kernels.fused import Views, any_learned
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.cache import Cache, open_store
from acoustic_rot.runtime.cluster import Cluster
from acoustic_rot.runtime.memory import keep_freed_memory, require_memory
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, digest
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings import Settings, config_path, is_given
from acoustic_rot.workflow.conditions import Conditions, warn_of_flaws, warn_of_telling_rates
from acoustic_rot.workflow.listening import map_sounds
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.screening import Screened, screen, settle

_LANDMARK_ADVICE = "Approximate the kernel with --landmarks N, for instance 512."


class Data(NamedTuple):
    """A dataset whose clips are all usable."""

    dataset: Dataset
    bands: int
    skipped: list[BadFile]


class Stages:
    """The settings, workers and cache of one run."""

    def __init__(self, settings: Settings, outputs: Sequence[Path] = ()) -> None:
        """`outputs` are the files that the run will write or remove; no input may be one."""
        refuse_inputs(outputs, [config_path(settings)])
        self._outputs = outputs
        self.settings, self.recipe = settings, Recipe.of(settings)
        self.store = open_store(settings.cache, settings.cache_limit)
        self.threads = Workers(settings.jobs)
        self.workers = Cluster(settings.scheduler) if settings.scheduler else self.threads

    def __enter__(self) -> Self:
        keep_freed_memory()
        self.store.begin_run()
        return self

    def __exit__(self, *exception: object) -> None:
        self.store.end_run()
        self.workers.close()

    def read(self, data: object, role: str, trained_on: Dataset | None = None) -> Dataset:
        classes = frozenset(trained_on.labels.tolist() if trained_on else ())
        reader = Reader(role, self.settings.encoding, self.settings.exclude_damaged, classes)
        dataset = reader.read(data)
        refuse_inputs(self._outputs, dataset.files())
        if role == "development" and dataset.folds and is_given(self.settings, "folds"):
            warn(
                f"{dataset.root}: has {len(dataset.folds)} folds of its own, which are used; "
                f"--folds {self.settings.folds} is ignored except within them. "
                "List the files without folds to get new ones"
            )
        return dataset

    def check_files(self, *datasets: Dataset, bands: int | None = None) -> list[Data]:
        """Screen all the datasets before failing, so that one message lists every bad file.

        The first is the training set, unless `bands` are those of a model that is already trained.
        """
        clips, segment = [clip for each in datasets for clip in each.clips], self.settings.segment
        screened = screen(
            clips,
            self.recipe.features,
            self.threads,
            self.store,
            bands=bands,
            any_length=bool(segment),
        )
        settle(screened, skip_bad=self.settings.skip_bad)
        self.recipe = self.recipe.with_bands(screened.audio_bands)
        checked, first = [], 0
        for dataset in datasets:
            checked.append(_usable_part(dataset, screened, first, segment, not (first or bands)))
            first += len(dataset.clips)
        return checked

    def training_mixtures(self, data: Data) -> tuple[Views, Conditions]:
        views, names, traits = self._mixtures(data, self.recipe)
        warn_of_telling_rates(names, traits, data.dataset.labels.tolist())
        robust = self.recipe.robust and any_learned(self.recipe.streams)
        return views, Conditions.of(traits, robust=robust)

    def test_mixtures(self, data: Data, trained_on: Conditions | None) -> Views:
        views, names, traits = self._mixtures(data, replace(self.recipe, robust=False))
        if trained_on:
            trained_on.warn_of_strangers(names, traits)
        return views

    def _mixtures(self, data: Data, recipe: Recipe) -> tuple[Views, list[str], list[Traits]]:
        clips = data.dataset.clips
        fitted, traits = {}, {}
        for index, entry in self.per_clip("mixtures", clips, _mixture_arrays, recipe):
            traits[index] = Traits(*entry["traits"].tolist())
            fitted[index] = _mixtures_from(entry, recipe.streams)
        names, in_order = [clip.name for clip in clips], [traits[i] for i in range(len(clips))]
        warn_of_flaws(names, in_order)
        return recipe.views([fitted[i] for i in range(len(clips))]), names, in_order

    def per_clip(
        self,
        kind: str,
        clips: Sequence[Clip],
        compute: Callable[[Recipe, Sound], Arrays],
        recipe: Recipe,
    ) -> Iterator[tuple[int, Arrays]]:
        """Each clip's index and `compute` of its sound, from the cache where it is there."""
        missing: dict[str, list[int]] = {}
        for index, clip in enumerate(clips):
            if entry := self.store.load(kind, key := entry_key(clip, recipe)):
                yield index, entry
            else:
                missing.setdefault(key, []).append(index)
        keys, sources = list(missing), [clips[indices[0]].source for indices in missing.values()]
        results = map_sounds(partial(compute, recipe), sources, recipe.features, self.workers)
        with progress(kind, len(missing)) as advance:
            for at, entry in results:
                self.store.save(kind, keys[at], entry)
                yield from ((index, entry) for index in missing[keys[at]])
                advance(1)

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
            needed, free = (
                stored * lams * streams // (2 if any_learned(settings.streams) else 1),
                shutil.disk_usage(self.store.folder).free,
            )
            if needed > free and needed > free + self.store.usage()["distances"].size:
                raise AcousticRotError(
                    f"{what} needs {needed / 1e9:,.1f} GB in {self.store.folder}, which has "
                    f"{free / 1e9:,.1f} GB free. Choose another --cache. {advice}"
                )


def entry_key(clip: Clip, recipe: Recipe) -> str:
    # A spectrogram's scale is part of its own key, and means nothing for audio.
    features = recipe.features
    analysis = features.kind, features.floor_db, features.channel, features.bands
    return digest(clip.key, analysis, recipe.streams, recipe.robust)


def _usable_part(
    dataset: Dataset, screened: Screened, first: int, segment: float | None, is_training: bool
) -> Data:
    span = range(first, first + len(dataset.clips))
    checked = [screened.good.get(index) for index in span]
    if not any(checked):
        raise AcousticRotError(f"{dataset.root}: none of its files can be used")
    dataset = dataset.replacing([each.pieces(segment) if each else [] for each in checked])
    if is_training:
        dataset = with_copies_together(dataset)
    skipped = dict.fromkeys(screened.bad[index] for index in span if index in screened.bad)
    return Data(dataset, screened.bands, list(skipped))


def _mixture_arrays(recipe: Recipe, sound: Sound) -> Arrays:
    return {"traits": np.array(sound.traits)} | {
        f"{stream}.{name}": array
        for stream, mixture in recipe.fit_log_mel(sound.log_mel).items()
        for name in (*STREAMS[stream].fields, "drift")
        if (array := getattr(mixture, name, None)) is not None
    }


def _mixtures_from(arrays: Arrays, streams: Iterable[str]) -> dict[str, AnyMixture]:
    return {
        stream: STREAMS[stream].restore(
            {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{stream}.")}
        )
        for stream in streams
    }

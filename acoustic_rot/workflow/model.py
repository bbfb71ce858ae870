"""A trained model: it labels files, and is kept as one file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot._checks import check_number
from acoustic_rot._parallel import Workers
from acoustic_rot._progress import progress
from acoustic_rot._store import Store
from acoustic_rot.classify.classifier import Classifier
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts import Reader, collect_clips
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import SHORTEST_WINDOW
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import ROWS_AT_ONCE, Views
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.report.predictions import Prediction
from acoustic_rot.workflow.conditions import Conditions, warn_of_flaws
from acoustic_rot.workflow.listening import map_sounds
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.screening import screen, settle

AnyPath = str | PathLike[str]


class _Piece(NamedTuple):
    start: float
    end: float
    traits: Traits
    mixtures: dict[str, AnyMixture]


@dataclass(frozen=True, repr=False)
class Model:
    """Get one from `train` or `Model.load`.

    Attributes:
        info: How it was trained: settings, the chosen λ, τ and C, and what was left out.
    """

    _recipe: Recipe
    _bands: int
    _classifier: Classifier
    # The names and labels of the classifier's clips.
    _files: list[str]
    _labels: list[str]
    info: dict[str, Any] = field(default_factory=dict)
    _conditions: Conditions | None = None  # models of format 1 have none

    def __repr__(self) -> str:
        return f"Model({len(self.classes)} classes, {self._classifier.point})"

    @property
    def classes(self) -> list[str]:
        return list(self._classifier.machine.classes.tolist())

    @staticmethod
    def load(path: AnyPath) -> "Model":
        """Open a model file. It holds no code, so that is safe whoever made it."""
        from acoustic_rot.workflow.model_file import read_model

        return read_model(Path(path))

    def save(self, path: AnyPath) -> None:
        from acoustic_rot.workflow.model_file import write_model

        write_model(self, Path(path))

    def predict(
        self,
        paths: AnyPath | Iterable[AnyPath],
        *,
        window: float | None = None,
        logmel: str | None = None,
        skip_bad: bool = False,
        encoding: str | None = None,
        n_jobs: int = -1,
    ) -> list[Prediction]:
        """Label files, the recordings in folders, or those that datasets list.

        Args:
            paths: One path or several.
            window: Label each stretch of this many seconds, not each whole file.
            logmel: The scale of spectrogram files, if it differs from that of the training data.
            skip_bad: Warn of unusable files and leave them out, instead of raising.
            encoding: The code page of lists that are not Unicode.
            n_jobs: Threads; -1 for all cores.
        """
        if window is not None and check_number("window", window) < SHORTEST_WINDOW:
            raise AcousticRotError(f"window: must be at least {SHORTEST_WINDOW} seconds")
        paths = [paths] if isinstance(paths, str | PathLike) else paths
        clips = collect_clips(map(Path, paths), Reader("evaluation", encoding))
        recipe, workers = self._recipe_for(logmel), Workers(n_jobs)
        clips = self._usable(clips, recipe, workers, skip_bad=skip_bad, windowed=bool(window))

        is_timed = bool(window) or any(clip.source.span for clip in clips)
        predictions: list[Prediction] = []
        traits: list[Traits] = []
        for owners, pieces in _batches(clips, recipe, workers, window):
            traits += [piece.traits for piece in pieces]
            labelled = self._label(self._recipe.views([p.mixtures for p in pieces]), workers)
            for clip, piece, (label, scores) in zip(owners, pieces, labelled, strict=True):
                span = (not window and clip.source.span) or (piece.start, piece.end)
                predictions.append(Prediction(clip.file, label, scores, *span[: 2 * is_timed]))
        names = [
            f"{each.file} at {each.start:g} s" if is_timed else each.file for each in predictions
        ]
        self._warn_of(names, traits)
        if self._conditions and not window:
            self._conditions.suggest_windows(names, traits)
        return predictions

    def _warn_of(self, names: list[str], traits: list[Traits]) -> None:
        warn_of_flaws(names, traits)
        if self._conditions:
            self._conditions.warn_of_strangers(names, traits)

    def _recipe_for(self, logmel: str | None) -> Recipe:
        features = self._recipe.features
        return replace(self._recipe, features=replace(features, logmel=logmel or features.logmel))

    def _usable(
        self, clips: list[Clip], recipe: Recipe, workers: Workers, *, skip_bad: bool, windowed: bool
    ) -> list[Clip]:
        screened = screen(
            clips, recipe.features, workers, Store(), bands=self._bands, any_length=windowed
        )
        settle(screened, skip_bad=skip_bad)
        return [each.clip for each in screened.good.values()]

    def _label(self, views: Views, workers: Workers) -> Iterator[tuple[str, dict[str, float]]]:
        distances = self._classifier.distances(views, workers, Store())
        warn_unconverged(distances.unconverged, distances.pairs, str(self._classifier.solver))
        classes = self.classes
        for winner, scores in zip(*self._classifier.decide(distances), strict=True):
            order = np.lexsort([np.arange(len(classes)) != winner, -scores])
            yield classes[winner], {classes[index]: float(scores[index]) for index in order}


def _batches(
    clips: list[Clip], recipe: Recipe, workers: Workers, window: float | None
) -> Iterator[tuple[list[Clip], list[_Piece]]]:
    """The pieces in order, each with its clip. A batch ends only where a file does."""
    with progress("labelling", len(clips)) as advance:
        first = 0
        while first < len(clips):
            last = min(first + ROWS_AT_ONCE, len(clips))
            while last < len(clips) and clips[last].source.origin == clips[last - 1].source.origin:
                last += 1
            sources, done = [clip.source for clip in clips[first:last]], []
            for at, piece in map_sounds(
                partial(_piece, recipe), sources, recipe.features, workers, window
            ):
                done.append((at, piece))
                advance(piece.start == round(sources[at].start, 9))
            done.sort(key=lambda each: (each[0], each[1].start))
            yield [clips[first + at] for at, _ in done], [piece for _, piece in done]
            first = last


def _piece(recipe: Recipe, sound: Sound) -> _Piece:
    return _Piece(sound.start, sound.end, sound.traits, recipe.fit_log_mel(sound.log_mel))

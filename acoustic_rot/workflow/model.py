"""A trained model: it labels files, and is kept as one file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.classify.machine import Decisions
from acoustic_rot.classify.prediction import UNCALIBRATED, UNKNOWN, Prediction, with_calibration
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts import Reader, collect_clips
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.datasets.objects import AnyPath, Recording
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import SHORTEST_WINDOW
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import ROWS_AT_ONCE
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_number
from acoustic_rot.workflow.listening import map_sounds
from acoustic_rot.workflow.model_file import read_model, write_model
from acoustic_rot.workflow.model_parts import ModelParts
from acoustic_rot.workflow.recipe import Recipe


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

    _parts: ModelParts
    info: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Model({len(self.classes)} classes, {self._parts.classifier.point})"

    @property
    def classes(self) -> list[str]:
        return self._parts.classes

    @property
    def calibrated(self) -> bool:
        """Whether its predictions have probabilities and familiarity."""
        return self._parts.classifier.calibration is not None

    @staticmethod
    def load(path: AnyPath) -> "Model":
        """Open a model file. It holds no code, so that is safe whoever made it."""
        return Model(*read_model(Path(path)))

    def save(self, path: AnyPath) -> None:
        refuse_recording(Path(path))
        write_model(self._parts, self.info, Path(path))

    def predict(
        self,
        paths: Recording | Iterable[Recording],
        *,
        window: float | None = None,
        reject: float | None = None,
        logmel: str | None = None,
        skip_bad: bool = False,
        encoding: str | None = None,
        n_jobs: int = -1,
    ) -> list[Prediction]:
        """Label files, the recordings in folders, or those that datasets list.

        Args:
            paths: One path or several. The pair (samples, rate) may stand for any of them.
            window: Label each stretch of this many seconds, not each whole file.
            reject: Give the label "unknown" where the familiarity is below this share.
            logmel: The scale of spectrogram files, if it differs from that of the training data.
            skip_bad: Warn of unusable files and leave them out, instead of raising.
            encoding: The code page of lists that are not Unicode.
            n_jobs: Threads; -1 for all cores.
        """
        if window is not None and check_number("window", window) < SHORTEST_WINDOW:
            raise AcousticRotError(f"window: must be at least {SHORTEST_WINDOW} seconds")
        self._check_rejection(reject)
        clips = collect_clips(paths, Reader("evaluation", encoding))
        recipe, workers = self._parts.recipe_for(logmel), Workers(n_jobs)
        clips = self._parts.usable(clips, recipe, workers, skip_bad=skip_bad, windowed=bool(window))

        is_timed = bool(window) or any(clip.source.span for clip in clips)
        predictions: list[Prediction] = []
        traits: list[Traits] = []
        for owners, pieces in _batches(clips, recipe, workers, window):
            traits += [piece.traits for piece in pieces]
            decisions = self._parts.decide(
                self._parts.recipe.views([p.mixtures for p in pieces]), workers
            )
            spans = [
                (not window and c.source.span) or p[:2] for c, p in zip(owners, pieces, strict=True)
            ]
            places = [
                (c.file, *span[: 2 * is_timed]) for c, span in zip(owners, spans, strict=True)
            ]
            predictions += self._predictions(places, decisions, reject or 0)
        names = [
            f"{each.file} at {each.start:g} s" if is_timed else each.file for each in predictions
        ]
        self._parts.warn_of(names, traits)
        if self._parts.conditions and not window:
            self._parts.conditions.suggest_windows(names, traits)
        return predictions

    def _check_rejection(self, reject: float | None) -> None:
        if reject is None or check_number("reject", reject, zero=True) == 0:
            return
        if reject >= 1:
            raise AcousticRotError(f"reject: must be a share below 1, such as 0.05, not {reject:g}")
        if not self.calibrated:
            raise AcousticRotError(f"reject: {UNCALIBRATED}")
        if UNKNOWN in self.classes:
            warn(
                f"reject: a class is called {UNKNOWN!r} too; only the familiarity tells them apart"
            )

    def _predictions(
        self, places: list[tuple[Any, ...]], decisions: Decisions, reject: float
    ) -> Iterator[Prediction]:
        classes, calibration = self.classes, self._parts.classifier.calibration

        def ranked(values: Floats, winner: int) -> dict[str, float]:
            order = np.lexsort([np.arange(len(classes)) != winner, -values])
            return {classes[index]: float(values[index]) for index in order}

        if calibration:
            probabilities = calibration.probabilities(decisions)
            familiarity = calibration.familiarity(decisions).tolist()
        for at, ((file, *span), winner) in enumerate(zip(places, decisions.winners, strict=True)):
            label = UNKNOWN if calibration and familiarity[at] < reject else classes[winner]
            prediction = Prediction(file, label, ranked(decisions.scores[at], winner), *span)
            yield (
                with_calibration(prediction, ranked(probabilities[at], winner), familiarity[at])
                if calibration
                else prediction
            )


def parts_of(model: Model) -> ModelParts:
    """For the rest of the package; they are no part of the public interface."""
    return model._parts


def refuse_recording(path: Path) -> None:
    """A slip such as `--out *.wav` must not cost a recording, even one that is no input."""
    if is_recording(path.name) and path.is_file():
        raise AcousticRotError(
            f"{path}: is a recording, and writing would destroy it. Choose another name"
        )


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

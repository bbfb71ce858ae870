"""A trained model: it labels files, and is kept as one file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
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
from acoustic_rot.features.reading import read_windows
from acoustic_rot.kernels.fused import ROWS_AT_ONCE, Views
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.report.predictions import Prediction
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.screening import screen, settle

AnyPath = str | PathLike[str]
_SHORTEST_WINDOW = 0.1


class _Piece(NamedTuple):
    file: str
    start: float | None
    end: float | None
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
        if window is not None and check_number("window", window) < _SHORTEST_WINDOW:
            raise AcousticRotError(f"window: must be at least {_SHORTEST_WINDOW} seconds")
        paths = [paths] if isinstance(paths, str | PathLike) else paths
        clips = collect_clips(map(Path, paths), Reader("evaluation", encoding))
        recipe, workers = self._recipe_for(logmel), Workers(n_jobs)
        clips = self._usable(clips, recipe, workers, skip_bad=skip_bad, windowed=bool(window))

        predictions: list[Prediction] = []
        with progress("labelling", len(clips)) as advance:
            for first in range(0, len(clips), ROWS_AT_ONCE):
                batch = [(clip, recipe, window) for clip in clips[first : first + ROWS_AT_ONCE]]
                done = {}
                for index, pieces in workers.run(_pieces, enumerate(batch)):
                    done[index] = pieces
                    advance(1)
                predictions += self._label(
                    [p for index in sorted(done) for p in done[index]], workers
                )
        return predictions

    def _recipe_for(self, logmel: str | None) -> Recipe:
        features = self._recipe.features
        return replace(self._recipe, features=replace(features, logmel=logmel or features.logmel))

    def _usable(
        self, clips: list[Clip], recipe: Recipe, workers: Workers, *, skip_bad: bool, windowed: bool
    ) -> list[Clip]:
        screened = screen(
            clips, recipe.features, workers, Store(), bands=self._bands, windowed=windowed
        )
        settle(screened, skip_bad=skip_bad)
        return [clips[index] for index in screened.keys]

    def _label(self, pieces: list[_Piece], workers: Workers) -> Iterator[Prediction]:
        views: Views = self._recipe.views([piece.mixtures for piece in pieces])
        distances = self._classifier.distances(views, workers, Store())
        warn_unconverged(distances.unconverged, distances.pairs, str(self._classifier.solver))
        classes = self.classes
        for piece, winner, scores in zip(pieces, *self._classifier.decide(distances), strict=True):
            order = np.lexsort([np.arange(len(classes)) != winner, -scores])
            ranked = {classes[index]: float(scores[index]) for index in order}
            yield Prediction(piece.file, classes[winner], ranked, piece.start, piece.end)


def _pieces(clip: Clip, recipe: Recipe, window: float | None) -> list[_Piece]:
    if window is None:
        return [_Piece(clip.name, None, None, recipe.fit_clip(clip))]
    return [
        _Piece(clip.name, start, end, recipe.fit_log_mel(log_mel))
        for start, end, log_mel in read_windows(clip.path, recipe.features, window)
    ]

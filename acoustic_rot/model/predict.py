"""The one way from clips to a model's decisions. `predict`, `explain` and the estimator take it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from acoustic_rot.classify.machine import Decisions
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.decoding.ffmpeg import declared_seconds
from acoustic_rot.errors import warn
from acoustic_rot.extraction.conditions import warn_of_flaws
from acoustic_rot.extraction.pieces import Extractor, Piece, by_stream
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.extraction.screening import refuse_or_skip, screen
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import ROWS_AT_ONCE
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers

_SPECTROGRAM_BYTES_A_SECOND = 12_000


class Batch(NamedTuple):
    """Some pieces, each with its clip and a row of the decisions."""

    clips: list[Clip]
    pieces: list[Piece]
    decisions: Decisions


class Solves(NamedTuple):
    unconverged: int
    pairs: int


@dataclass(frozen=True)
class Predictor:
    """`logmel` and `skip_bad` are those of `Model.predict`. Without a `cache`, nothing is kept."""

    model: ModelParts
    workers: Workers
    logmel: str | None = None
    skip_bad: bool = False
    cache: Store | None = None

    @property
    def recipe(self) -> Recipe:
        return self.model.recipe.for_scale(self.logmel or self.model.recipe.features.logmel)

    def batches(self, clips: Sequence[Clip], window: float | None = None) -> Iterator[Batch]:
        """In order. At the end it warns of the clips that are flawed, or unlike the model's."""
        usable, names, traits = (
            self.usable(clips, any_length=bool(window or self.model.windows)),
            [],
            [],
        )
        with progress("labelling", len(usable)) as advance:
            for some in _whole_files(usable):
                batch = self._batch(some, window)
                for clip, piece in zip(batch.clips, batch.pieces, strict=True):
                    is_part = window or clip.source.span
                    names.append(f"{clip.file} at {piece.start:g} s" if is_part else clip.file)
                    traits.append(piece.traits)
                advance(len(some))
                yield batch
        self.warn_of(names, traits)
        if self.model.conditions and window:
            self.model.conditions.warn_of_window(window)
        elif self.model.conditions and not self.model.windows:
            self.model.conditions.suggest_windows(names, traits)

    def usable(self, clips: Sequence[Clip], *, any_length: bool) -> list[Clip]:
        features, store, bands = self.recipe.features, self.cache or Store(), self.model.bands
        screened = screen(clips, features, self.workers, store, bands=bands, any_length=any_length)
        refuse_or_skip(screened, skip_bad=self.skip_bad)
        if screened.note:
            warn(screened.note)
        return [each.clip for each in screened.good.values()]

    def workers_for(self, clips: Sequence[Clip]) -> Workers:
        """For clips that may not have been checked yet."""
        if self.workers.count == 1:
            return self.workers
        return self.recipe.workers_for(map(_rough_seconds, clips), self.workers)

    def decide(self, pieces: Sequence[Piece]) -> tuple[Decisions, Solves]:
        classifier, mixtures = self.model.classifier, by_stream(pieces)
        distances = classifier.distances(mixtures, self.workers, Store())
        return classifier.decide(mixtures, distances), Solves(
            distances.unconverged, distances.pairs
        )

    def warn_of(self, names: Sequence[str], traits: Sequence[Traits]) -> None:
        warn_of_flaws(names, traits)
        if self.model.conditions:
            self.model.conditions.warn_of_strangers(names, traits)

    def _batch(self, clips: list[Clip], window: float | None) -> Batch:
        windows = Windows(window) if window else self.model.windows
        found = Extractor(self.recipe, self.workers, self.cache or Store(), windows).pieces(clips)
        # A window that is mostly lost sound gets no label.
        kept = [
            (clip, piece)
            for clip, own in zip(clips, found, strict=True)
            for piece in own
            if not window or len(own) == 1 or not _is_mostly_excluded(piece, clip)
        ]
        pieces = [piece for _, piece in kept]
        decisions, solves = self.decide(pieces)
        warn_unconverged(*solves, str(self.model.classifier.solver))
        return Batch([clip for clip, _ in kept], pieces, decisions)


def _rough_seconds(clip: Clip) -> float:
    if clip.seconds or not (clip.path and clip.path.is_file()):
        return clip.seconds
    if clip.source.is_spectrogram:
        return clip.path.stat().st_size / _SPECTROGRAM_BYTES_A_SECOND
    return declared_seconds(clip.path) or 0.0


def _is_mostly_excluded(piece: Piece, clip: Clip) -> bool:
    shared = (min(piece.end, end) - max(piece.start, start) for start, end in clip.source.excluded)
    return 2 * sum(max(0, each) for each in shared) > piece.end - piece.start


def _whole_files(clips: list[Clip]) -> Iterator[list[Clip]]:
    """A run of clips ends only where a file does, so that each is decoded once."""
    first = 0
    while first < len(clips):
        last = min(first + ROWS_AT_ONCE, len(clips))
        while last < len(clips) and clips[last].source.origin == clips[last - 1].source.origin:
            last += 1
        yield clips[first:last]
        first = last

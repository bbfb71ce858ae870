"""The one way from clips to a model's decisions. `predict`, `explain` and the estimator take it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from acoustic_rot.classify.machine import Decisions
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.extraction.conditions import warn_of_flaws
from acoustic_rot.extraction.pieces import Extractor, Piece, by_stream
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.extraction.screening import refuse_or_skip, screen
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import ROWS_AT_ONCE
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers


class Batch(NamedTuple):
    """Some pieces, each with its clip and a row of the decisions."""

    clips: list[Clip]
    pieces: list[Piece]
    decisions: Decisions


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
        screened = screen(
            clips,
            self.recipe.features,
            self.workers,
            self.cache or Store(),
            bands=self.model.bands,
            any_length=bool(window),
        )
        refuse_or_skip(screened, skip_bad=self.skip_bad)
        names, traits = [], []
        with progress("labelling", len(screened.good)) as advance:
            for some in _whole_files([each.clip for each in screened.good.values()]):
                batch = self._decide(some, window)
                for clip, piece in zip(batch.clips, batch.pieces, strict=True):
                    is_part = window or clip.source.span
                    names.append(f"{clip.file} at {piece.start:g} s" if is_part else clip.file)
                    traits.append(piece.traits)
                advance(len(some))
                yield batch
        self._warn(names, traits, window)

    def _decide(self, clips: list[Clip], window: float | None) -> Batch:
        classifier = self.model.classifier
        found = Extractor(self.recipe, self.workers, self.cache or Store(), window).pieces(clips)
        owners = [clip for clip, own in zip(clips, found, strict=True) for _ in own]
        pieces = [piece for own in found for piece in own]
        mixtures = by_stream(pieces)
        distances = classifier.distances(mixtures, self.workers, Store())
        warn_unconverged(distances.unconverged, distances.pairs, str(classifier.solver))
        return Batch(owners, pieces, classifier.decide(mixtures, distances))

    def _warn(self, names: list[str], traits: list[Traits], window: float | None) -> None:
        warn_of_flaws(names, traits)
        if conditions := self.model.conditions:
            conditions.warn_of_strangers(names, traits)
            if not window:
                conditions.suggest_windows(names, traits)


def _whole_files(clips: list[Clip]) -> Iterator[list[Clip]]:
    """A run of clips ends only where a file does, so that each is decoded once."""
    first = 0
    while first < len(clips):
        last = min(first + ROWS_AT_ONCE, len(clips))
        while last < len(clips) and clips[last].source.origin == clips[last - 1].source.origin:
            last += 1
        yield clips[first:last]
        first = last

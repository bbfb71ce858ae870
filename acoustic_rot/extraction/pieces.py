"""Clips' mixtures, whole or in windows, from the cache where it has them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.extraction.parallel import map_sounds
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import StreamMixtures
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.mixtures.packing import pack, unpack
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, Store, digest
from acoustic_rot.runtime.threads import Workers

Result = TypeVar("Result")


class Piece(NamedTuple):
    """A clip, or one window of it."""

    start: float
    end: float
    traits: Traits
    mixtures: dict[str, AnyMixture]


class Extractor(NamedTuple):
    recipe: Recipe
    workers: Workers
    store: Store
    windows: Windows | None = None

    def pieces(self, clips: Sequence[Clip]) -> list[list[Piece]]:
        """Each clip's, in order of time."""
        entries = self.cached("mixtures", clips, partial(piece_of, self.recipe), _packed)
        found = {index: _unpacked(entry, self.recipe) for index, entry in entries}
        return [found[index] for index in range(len(clips))]

    def cached(
        self,
        kind: str,
        clips: Sequence[Clip],
        compute: Callable[[Sound], Result],
        join: Callable[[list[Result]], Arrays],
    ) -> Iterator[tuple[int, Arrays]]:
        """Each clip's index, with `join` of what `compute` makes of its sounds."""
        missing: dict[str, list[int]] = {}
        for index, clip in enumerate(clips):
            if entry := self.store.load(kind, key := self.key(clip)):
                yield index, entry
            else:
                missing.setdefault(key, []).append(index)
        keys, sources = list(missing), [clips[indices[0]].source for indices in missing.values()]
        features = self.recipe.features
        with progress(kind, len(missing)) as advance:
            for at, results in map_sounds(compute, sources, features, self.workers, self.windows):
                self.store.save(kind, keys[at], entry := join(results))
                yield from ((index, entry) for index in missing[keys[at]])
                advance(1)

    def key(self, clip: Clip) -> str:
        # A spectrogram's scale is part of its own key, and means nothing for audio.
        return digest(clip.key, self.recipe.for_scale(None), self.windows)


def by_stream(pieces: Sequence[Piece]) -> StreamMixtures:
    return {stream: [piece.mixtures[stream] for piece in pieces] for stream in pieces[0].mixtures}


def piece_of(recipe: Recipe, sound: Sound) -> Piece:
    return Piece(sound.start, sound.end, sound.traits, recipe.fit_log_mel(sound.log_mel))


def _packed(pieces: list[Piece]) -> Arrays:
    facts = np.array([(piece.start, piece.end, *piece.traits) for piece in pieces])
    return {"facts": facts} | pack(by_stream(pieces))


def _unpacked(entry: Arrays, recipe: Recipe) -> list[Piece]:
    mixtures = unpack(entry, recipe.streams)
    return [
        Piece(start, end, Traits(*traits), {stream: own[at] for stream, own in mixtures.items()})
        for at, (start, end, *traits) in enumerate(entry["facts"].tolist())
    ]

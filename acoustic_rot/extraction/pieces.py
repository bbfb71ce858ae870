"""Clips' mixtures, whole or in windows, from the cache where it has them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.extraction.parallel import map_sounds
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import StreamMixtures
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.mixtures.imitations import COPIES, RECORDER, Imitations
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
    imitations: Imitations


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
        network = self.recipe.network
        store = self.store if not network or network.cacheable else Store()
        for index, clip in enumerate(clips):
            if entry := store.load(kind, key := self.key(clip)):
                yield index, entry
            else:
                missing.setdefault(key, []).append(index)
        keys, wanted = list(missing), [clips[indices[0]] for indices in missing.values()]
        sources, features = [clip.source for clip in wanted], self.recipe.features
        workers = self.recipe.workers_for((clip.seconds for clip in wanted), self.workers)
        with progress(kind, len(missing)) as advance:
            for at, results in map_sounds(compute, sources, features, workers, self.windows):
                store.save(kind, keys[at], entry := join(results))
                yield from ((index, entry) for index in missing[keys[at]])
                advance(1)

    def key(self, clip: Clip) -> str:
        # A spectrogram's scale is part of its own key, and means nothing for audio.
        return digest(clip.key, self.recipe.for_scale(None), self.windows)


def by_stream(pieces: Sequence[Piece]) -> StreamMixtures:
    return {stream: [piece.mixtures[stream] for piece in pieces] for stream in pieces[0].mixtures}


def piece_of(recipe: Recipe, sound: Sound) -> Piece:
    analysis = recipe.analyse(recipe.focused(sound))
    mixtures = recipe.fit(analysis)
    imitations = recipe.imitate(analysis.log_mel, mixtures)
    return Piece(sound.start, sound.end, sound.traits, mixtures, imitations)


def _packed(pieces: list[Piece]) -> Arrays:
    facts = [(piece.start, piece.end, bool(piece.imitations), *piece.traits) for piece in pieces]
    entry = {"facts": np.array(facts)} | pack(by_stream(pieces))
    imitated = [piece.imitations for piece in pieces if piece.imitations]
    for kind, streams in imitated[0].items() if imitated else ():
        mixtures = {stream: [each[kind][stream] for each in imitated] for stream in streams}
        entry |= pack(mixtures, f"{kind}/")
    return entry


def _unpacked(entry: Arrays, recipe: Recipe) -> list[Piece]:
    mixtures, imitated = unpack(entry, recipe.streams), {}
    for kind in (RECORDER, *COPIES):
        if streams := [name for name in recipe.streams if f"{kind}/{name}.sizes" in entry]:
            imitated[kind] = unpack(entry, streams, f"{kind}/")
    pieces, count = [], 0
    for at, (start, end, is_imitated, *traits) in enumerate(entry["facts"].tolist()):
        imitations = {kind: _one(each, count) for kind, each in imitated.items() if is_imitated}
        pieces.append(Piece(start, end, Traits(*traits), _one(mixtures, at), imitations))
        count += bool(is_imitated)
    return pieces


def _one(mixtures: StreamMixtures, at: int) -> dict[str, Any]:
    return {stream: own[at] for stream, own in mixtures.items()}

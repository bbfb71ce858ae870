"""The baseline under several labels, as in DCASE 2016's task 3.

Each class has a GMM, and one for its absence. A window's evidence is the mean over its frames
of the log-likelihood ratio.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import FRAMES_PER_SECOND
from acoustic_rot.learn import baseline
from acoustic_rot.learn.baseline import Standardization
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.outcomes import Evidence
from acoustic_rot.learn.windows import marks_in
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings.keys import Settings
from acoustic_rot.streams.em import Gaussians, log_likelihoods
from acoustic_rot.streams.extraction import Extractor
from acoustic_rot.streams.gaussians import thinned
from acoustic_rot.util.arrays import Bools, Floats, Ints

# For one GMM. There are two for each class in each fold, and in each fold within it.
_MOST_FRAMES = 10_000
_FRAMES_AT_ONCE = 100_000
# Keeps an outlier's ratio on the scale of a margin.
_LARGEST_RATIO = 20.0


class WindowBaseline:
    """It holds the MFCCs of the parts' clips end to end. The first part is the training set."""

    def __init__(
        self, extractor: Extractor, parts: Sequence[Examples], settings: Settings, threads: Workers
    ) -> None:
        self._parts, self._seed, self._threads = parts, settings.seed, threads
        clips = [clip for part in parts for clip in part.dataset.clips]
        # Whole, so that frames keep their times.
        whole = [clip._replace(source=replace(clip.source, excluded=())) for clip in clips]
        compute = partial(_mfcc, extractor.recipe.features.kind)
        entries = dict(extractor.of_each("frames", whole, compute))
        frames = [entries.pop(index)["frames"] for index in range(len(clips))]
        sizes, marked = np.array(list(map(len, frames))), []
        for clip, size in zip(clips, sizes, strict=True):
            edges = clip.source.start + np.arange(size + 1) / FRAMES_PER_SECOND
            bounds = np.column_stack([edges[:-1], edges[1:]])
            marked.append(marks_in(clip, bounds, parts[0].labels.classes, settings.unmarked))
        self._frames = np.concatenate(frames)
        self._frame_owners = np.repeat(np.arange(len(clips)), sizes)
        self._holds, self._known = map(np.concatenate, zip(*marked, strict=True))

        spans, firsts = [part.batch.spans for part in parts], (0, len(parts[0].dataset.clips))
        owners = np.concatenate(
            [own.owners + first for own, first in zip(spans, firsts, strict=False)]
        )
        starts = np.array([clip.source.start for clip in clips])[owners, None]
        seconds = np.concatenate([own.bounds for own in spans]) - starts
        within = np.rint(seconds * FRAMES_PER_SECOND).astype(int).clip(max=sizes[owners, None])
        # Each window's clip, and its first and last frame.
        self._owners, self._extents = owners, (np.cumsum(sizes) - sizes)[owners, None] + within

    def held_out(self, fold: Fold) -> Evidence:
        """On a fold of windows, which are numbered through the parts."""
        is_trained_on = np.isin(self._frame_owners, self._owners[fold.train])
        usable = is_trained_on & self._known.any(axis=1)
        scaling = Standardization.pooled(baseline.summarize(self._sample(usable))[None])
        trained = np.flatnonzero(self._holds[usable].any(axis=0))
        tasks = [(at, (k, usable, scaling, fold.test)) for at, k in enumerate(trained)]
        ratios = np.empty((len(fold.test), len(trained)))
        with progress("baseline", len(trained)) as advance:
            for at, column in self._threads.run(self._ratios, tasks):
                ratios[:, at] = column
                advance(1)
        labels, count = self._parts[0].labels, len(self._parts[0].labels)
        truth = labels.of_clips(fold.test) if fold.test[0] < count else self._parts[1].labels
        return Evidence(labels.classes[trained], ratios, truth)

    def _ratios(
        self, column: int, usable: Bools, scaling: Standardization, windows: Ints
    ) -> Floats:
        holds, usable = self._holds[:, column], usable & self._known[:, column]
        if not (usable & ~holds).any():
            return np.ones(len(windows))
        present, absent = (self._fit(usable & side, scaling) for side in (holds, ~holds))
        wanted = np.flatnonzero(np.isin(self._frame_owners, self._owners[windows]))
        ratios = np.zeros(len(self._frames) + 1)
        for some in np.array_split(wanted, 1 + len(wanted) // _FRAMES_AT_ONCE):
            frames = self._frames[some].astype(float)
            ratios[some + 1] = log_likelihoods(frames, present) - log_likelihoods(frames, absent)
        sums = np.cumsum(ratios.clip(-_LARGEST_RATIO, _LARGEST_RATIO))
        first, last = self._extents[windows].T
        return np.asarray((sums[last] - sums[first]) / np.maximum(last - first, 1))

    def _fit(self, members: Bools, scaling: Standardization) -> Gaussians:
        return baseline.fit_class([self._sample(members)], scaling, baseline.COMPONENTS, self._seed)

    def _sample(self, members: Bools) -> Floats:
        return self._frames[thinned(np.flatnonzero(members), _MOST_FRAMES)].astype(float)


def _mfcc(kind: str, sound: Sound) -> Arrays:
    return {"frames": mfcc(sound.log_mel, kind).astype(np.float32)}

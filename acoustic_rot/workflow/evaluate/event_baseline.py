"""The baseline under several labels, as in DCASE 2016's task 3.

Each class has a GMM, and one for its absence. A window's evidence is the mean over its frames
of the log-likelihood ratio.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from acoustic_rot.classify import baseline
from acoustic_rot.classify.baseline import Standardization
from acoustic_rot.classify.outcomes import Evidence
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.extraction.pieces import Extractor
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import FRAMES_PER_SECOND
from acoustic_rot.mixtures.em import Gaussians
from acoustic_rot.mixtures.fitting import thinned
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays
from acoustic_rot.util.arrays import Bools, Floats, Ints
from acoustic_rot.workflow.prepare.preparation import Part, Prepared
from acoustic_rot.workflow.prepare.run import Run
from acoustic_rot.workflow.prepare.windows import marks_in

# For one GMM. There are two for each class in each fold, and in each fold within it.
_MOST_FRAMES = 10_000
_FRAMES_AT_ONCE = 100_000
# Keeps an outlier's ratio on the scale of a margin.
_LARGEST_RATIO = 20.0


class _Frames:
    """The MFCCs of a part's clips, end to end, with what each frame is known to hold."""

    def __init__(self, run: Run, prepared: Prepared, part: Part) -> None:
        assert part.windows
        recipe, clips = (
            prepared.recipe.for_baseline(),
            part.dataset.clips,
        )
        compute = partial(_mfcc, recipe.features.kind)
        # Whole, so that frames keep their times.
        whole = [clip._replace(source=replace(clip.source, excluded=())) for clip in clips]
        entries = dict(
            Extractor(recipe, run.workers, run.store).cached(
                "frames", whole, compute, itemgetter(0)
            )
        )
        frames = [entries.pop(index)["frames"] for index in range(len(clips))]
        sizes, marked = np.array(list(map(len, frames))), []
        for clip, size in zip(clips, sizes, strict=True):
            edges = clip.source.start + np.arange(size + 1) / FRAMES_PER_SECOND
            bounds = np.column_stack([edges[:-1], edges[1:]])
            marked.append(
                marks_in(clip, bounds, prepared.training.labels.classes, run.settings.unmarked)
            )
        self.values, self.owners = np.concatenate(frames), np.repeat(np.arange(len(clips)), sizes)
        self.rows, self.known = (np.concatenate(each) for each in zip(*marked, strict=True))

        self.windows, owners = part.windows, part.windows.owners
        starts = np.array([clip.source.start for clip in clips])[owners, None]
        within = np.rint((part.windows.bounds - starts) * FRAMES_PER_SECOND).astype(int)
        self.spans = (np.cumsum(sizes) - sizes)[owners, None] + within.clip(max=sizes[owners, None])


class EventBaseline:
    def __init__(self, run: Run, prepared: Prepared) -> None:
        self._run, self._prepared = run, prepared
        self._frames = _Frames(run, prepared, prepared.training)

    def held_out(self, fold: Fold) -> Evidence:
        """On a fold of the training set's windows."""
        return self._evidence(fold.train, self._frames, fold.test)

    def tested(self, test: Part) -> Evidence:
        frames, everything = (
            _Frames(self._run, self._prepared, test),
            np.arange(len(self._frames.spans)),
        )
        return self._evidence(everything, frames, np.arange(len(frames.spans)))

    def _evidence(self, trained_on: Ints, tested: _Frames, windows: Ints) -> Evidence:
        own, classes = self._frames, self._prepared.training.labels.classes
        usable = own.known & np.isin(own.owners, own.windows.owners[trained_on])
        sample = own.values[thinned(np.flatnonzero(usable), _MOST_FRAMES)].astype(float)
        scaling = Standardization.pooled(baseline.summarize(sample)[None])
        trained = np.flatnonzero(own.rows[usable].any(axis=0))
        tasks = [
            (at, (own.rows[:, k], usable, scaling, tested, windows)) for at, k in enumerate(trained)
        ]
        ratios = np.empty((len(windows), len(trained)))
        with progress("baseline", len(trained)) as advance:
            for at, column in self._run.threads.run(self._ratios, tasks):
                ratios[:, at] = column
                advance(1)
        return Evidence.of(classes, classes[trained], ratios, tested.windows.labels[windows])

    def _ratios(
        self, holds: Bools, usable: Bools, scaling: Standardization, tested: _Frames, windows: Ints
    ) -> Floats:
        if not (usable & ~holds).any():
            return np.ones(len(windows))
        present, absent = (self._fit(usable & side, scaling) for side in (holds, ~holds))
        wanted = np.flatnonzero(np.isin(tested.owners, tested.windows.owners[windows]))
        ratios = np.zeros(len(tested.values) + 1)
        for some in np.array_split(wanted, 1 + len(wanted) // _FRAMES_AT_ONCE):
            frames = tested.values[some].astype(float)
            ratios[some + 1] = _log_densities(frames, present) - _log_densities(frames, absent)
        sums, (first, last) = (
            np.cumsum(ratios.clip(-_LARGEST_RATIO, _LARGEST_RATIO)),
            tested.spans[windows].T,
        )
        return np.asarray((sums[last] - sums[first]) / np.maximum(last - first, 1))

    def _fit(self, members: Bools, scaling: Standardization) -> Gaussians:
        frames = self._frames.values[thinned(np.flatnonzero(members), _MOST_FRAMES)].astype(float)
        return baseline.fit_class([frames], scaling, baseline.COMPONENTS, self._run.settings.seed)


def _mfcc(kind: str, sound: Sound) -> Arrays:
    return {"frames": mfcc(sound.log_mel, kind).astype(np.float32)}


def _log_densities(frames: Floats, model: Gaussians) -> Floats:
    """Of each frame, less a constant that all models share."""
    used = model.weights > 0
    weights, means, variances = (part[used] for part in model)
    constants = np.log(weights) - (np.log(variances) + means**2 / variances).sum(axis=1) / 2
    logs = frames @ (means / variances).T - frames**2 @ (0.5 / variances).T + constants
    return np.asarray(np.logaddexp.reduce(logs, axis=1))

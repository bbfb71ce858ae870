"""The baseline on a dataset. It holds one class's frames at a time, so memory stays small."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from acoustic_rot.classify import baseline
from acoustic_rot.classify.baseline import Standardization
from acoustic_rot.classify.outcomes import Outcome
from acoustic_rot.datasets.dataset import Clip, Fold
from acoustic_rot.datasets.source import Source
from acoustic_rot.extraction.pieces import Extractor
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.reading import Sound, read_log_mel
from acoustic_rot.mixtures.em import Gaussians
from acoustic_rot.mixtures.fitting import thinned
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, digest
from acoustic_rot.util.arrays import Floats
from acoustic_rot.workflow.prepare.preparation import Prepared
from acoustic_rot.workflow.prepare.run import Run


def run_baseline(run: Run, prepared: Prepared) -> tuple[list[Outcome], Outcome | None]:
    """The outcome on each fold, and on the test set after training on all clips."""
    dataset, test = prepared.training.dataset, prepared.test
    clips, folds = list(dataset.clips), list(dataset.folds)
    if test:
        folds.append(Fold(np.arange(len(clips)), len(clips) + np.arange(len(test.dataset.clips))))
        clips += test.dataset.clips
    labels = np.array([clip.label or "" for clip in clips])
    recipe = prepared.recipe.for_baseline()
    extractor = Extractor(recipe, run.workers, run.store)
    # Spans are read many times below, and their file is to be decoded once.
    spans = [clip for clip in clips if clip.source.span]
    deque(extractor.cached("spans", spans, _log_mel, itemgetter(0)), 0)
    summarize = partial(_summary, recipe)
    entries = dict(extractor.cached("summaries", dataset.clips, summarize, itemgetter(0)))
    summaries = np.array([entries[index]["summary"] for index in range(len(entries))])
    scalings = [Standardization.pooled(summaries[fold.train]) for fold in folds]
    members = [
        {
            label: [clips[i] for i in train[labels[train] == label]]
            for label in np.unique(labels[train])
        }
        for train, _ in folds
    ]
    fitted = _fit_classes(extractor, members, scalings, run.settings.seed)

    outcomes = []
    for fold, models in zip(folds, fitted, strict=True):
        tasks = ((_at_hand(extractor, clips[i]), recipe, list(models.values())) for i in fold.test)
        scores = np.array(run.workers.map(_score, tasks))
        outcomes.append(
            Outcome.of(np.array(list(models)), scores.argmax(axis=1), scores, labels[fold.test])
        )
    return (outcomes[:-1], outcomes[-1]) if test else (outcomes, None)


def _fit_classes(
    extractor: Extractor,
    folds: list[dict[str, list[Clip]]],
    scalings: list[Standardization],
    seed: int,
) -> list[dict[str, Gaussians]]:
    """For each fold, each class's model, from its training clips."""
    recipe, workers, store, _ = extractor
    wanted: list[dict[str, str]] = []
    entries: dict[str, Arrays] = {}
    missing = []
    for fold, scaling in zip(folds, scalings, strict=True):
        wanted.append({})
        for label, members in fold.items():
            key = wanted[-1][label] = digest([c.key for c in members], recipe, seed, *scaling)
            if stored := store.load("baseline", key):
                entries[key] = stored
            else:
                missing.append((key, members, scaling))
    tasks = (
        (key, ([_at_hand(extractor, clip) for clip in members], recipe, scaling, seed))
        for key, members, scaling in missing
    )
    with progress("baseline", len(missing)) as advance:
        for key, model in workers.run(_fit_class, tasks):
            entries[key] = model._asdict()
            store.save("baseline", key, entries[key])
            advance(1)
    return [{label: Gaussians(**entries[key]) for label, key in fold.items()} for fold in wanted]


def _at_hand(extractor: Extractor, clip: Clip) -> Source | Floats:
    stored = clip.source.span and extractor.store.load("spans", extractor.key(clip))
    return stored["log_mel"] if stored else clip.source.portable()


def _frames(clip: Source | Floats, recipe: Recipe) -> Floats:
    log_mel = read_log_mel(clip, recipe.features) if isinstance(clip, Source) else clip
    return mfcc(log_mel, recipe.features.kind)


def _log_mel(sound: Sound) -> Arrays:
    return {"log_mel": sound.log_mel}


def _summary(recipe: Recipe, sound: Sound) -> Arrays:
    return {"summary": baseline.summarize(_frames(sound.log_mel, recipe))}


def _fit_class(
    clips: Sequence[Source | Floats], recipe: Recipe, scaling: Standardization, seed: int
) -> Gaussians:
    share = max(1, baseline.MOST_FRAMES // len(clips))
    frames = [thinned(_frames(clip, recipe), share).copy() for clip in clips]
    return baseline.fit_class(frames, scaling, baseline.COMPONENTS, seed)


def _score(clip: Source | Floats, recipe: Recipe, models: list[Gaussians]) -> Floats:
    return baseline.score_clip(_frames(clip, recipe), models)

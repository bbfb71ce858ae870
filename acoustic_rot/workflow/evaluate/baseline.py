"""The GMM baseline on a dataset's folds and test set."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Fold
from acoustic_rot.datasets.folds import inner_folds
from acoustic_rot.datasets.source import Source
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.reading import Sound, read_log_mel
from acoustic_rot.learn import baseline
from acoustic_rot.learn.baseline import Standardization
from acoustic_rot.learn.outcomes import Outcome
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, digest
from acoustic_rot.streams.em import Gaussians
from acoustic_rot.streams.extraction import Extractor
from acoustic_rot.streams.gaussians import thinned
from acoustic_rot.streams.recipe import Recipe
from acoustic_rot.util.arrays import Floats
from acoustic_rot.workflow.evaluate.event_baseline import WindowBaseline
from acoustic_rot.workflow.preparation import Prepared
from acoustic_rot.workflow.run import Run


def run_baseline(run: Run, prepared: Prepared) -> tuple[list[Any], Any]:
    """Its answers on each fold, and on the test set after training on all clips."""
    training, test, settings = prepared.training, prepared.test, run.settings
    parts, folds = list(filter(None, [training, test])), training.dataset.folds
    extractor = Extractor(prepared.recipe.for_baseline(), run.workers, run.store)
    # Rows are numbered through the training set, and then through the test set.
    rows, count = list(map(training.rows, folds)), len(training.labels)
    if test:
        rows.append(Fold(np.arange(count), count + np.arange(len(test.labels))))
    if prepared.windows:
        model = WindowBaseline(extractor, parts, settings, run.threads)
        checks = [
            inner_folds(training.dataset, fold, settings.folds, settings.seed) for fold in folds
        ]
        answers = []
        for at, own in enumerate(rows):
            evidence, is_test = model.held_out(own), at == len(folds)
            inner = (folds if is_test else checks[at])[:1]
            head = training.fit_head(inner, model.held_out, evidence.classes, 0)
            clips = np.arange(len(parts[-1].dataset.clips)) if is_test else folds[at].test
            answers.append(parts[-1 if is_test else 0].through_head(evidence, head, clips))
    else:
        answers = _outcomes(
            extractor, [c for part in parts for c in part.dataset.clips], rows, settings.seed
        )
    return (answers[:-1], answers[-1]) if test else (answers, None)


def _outcomes(
    extractor: Extractor, clips: list[Clip], folds: list[Fold], seed: int
) -> list[Outcome]:
    """Under one label. One class's frames are held at a time, so memory stays small."""
    labels, recipe = np.array([clip.label or "" for clip in clips]), extractor.recipe
    # Spans are read many times below, and their file is to be decoded once.
    deque(extractor.of_each("spans", [clip for clip in clips if clip.source.span], _log_mel), 0)
    trained = clips[: max(fold.train.max() for fold in folds) + 1]
    entries = dict(extractor.of_each("summaries", trained, partial(_summary, recipe)))
    summaries = np.array([entries[index]["summary"] for index in range(len(entries))])
    scalings = [Standardization.pooled(summaries[fold.train]) for fold in folds]
    members = [
        {
            label: [clips[i] for i in train[labels[train] == label]]
            for label in np.unique(labels[train])
        }
        for train, _ in folds
    ]
    outcomes = []
    for fold, models in zip(folds, _fit_classes(extractor, members, scalings, seed), strict=True):
        tasks = ((_at_hand(extractor, clips[i]), recipe, list(models.values())) for i in fold.test)
        scores = np.array(extractor.workers.map(_score, tasks))
        outcomes.append(
            Outcome.of(np.array(list(models)), scores.argmax(axis=1), scores, labels[fold.test])
        )
    return outcomes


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

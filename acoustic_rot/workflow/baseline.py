"""The baseline on a dataset. It holds one class's frames at a time, so memory stays small."""

from collections.abc import Sequence

import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot._progress import progress
from acoustic_rot._store import Arrays, digest
from acoustic_rot.classify import baseline
from acoustic_rot.classify.baseline import Standardization
from acoustic_rot.classify.tuning import Outcome, judge
from acoustic_rot.datasets.dataset import Clip, Fold
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.reading import read_log_mel
from acoustic_rot.features.settings import PAPER_BANDS
from acoustic_rot.mixtures.em import Gaussians
from acoustic_rot.mixtures.fitting import thinned
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.stages import Data, Stages


def run_baseline(
    stages: Stages, data: Data, test: Data | None
) -> tuple[list[Outcome], Outcome | None]:
    """The outcome on each fold, and on the test set after training on all clips."""
    clips, folds, keys = list(data.dataset.clips), list(data.dataset.folds), data.keys
    if test:
        folds.append(Fold(np.arange(len(clips)), len(clips) + np.arange(len(test.keys))))
        clips, keys = clips + list(test.dataset.clips), keys + test.keys
    labels = np.array([clip.label or "" for clip in clips])
    clips = [stages.portable(clip) for clip in clips]
    recipe = _recipe(stages)
    entries = stages.per_clip("summaries", data, _summary, recipe)
    summaries = np.array([entry["summary"] for entry in entries])
    scalings = [Standardization.pooled(summaries[fold.train]) for fold in folds]

    outcomes = []
    for fold, models in zip(
        folds, _fit_classes(stages, clips, keys, labels, folds, scalings), strict=True
    ):
        tasks = [(clips[index], recipe, list(models.values())) for index in fold.test]
        scores = np.array(stages.workers.map(_score, tasks))
        outcomes.append(
            judge(np.array(list(models)), scores.argmax(axis=1), scores, labels[fold.test])
        )
    return (outcomes[:-1], outcomes[-1]) if test else (outcomes, None)


def _fit_classes(
    stages: Stages,
    clips: list[Clip],
    keys: list[str],
    labels: np.ndarray,
    folds: list[Fold],
    scalings: list[Standardization],
) -> list[dict[str, Gaussians]]:
    """For each fold, each class's model."""
    seed, recipe = stages.settings.seed, _recipe(stages)
    wanted: list[dict[str, str]] = []
    entries: dict[str, Arrays] = {}
    tasks = []
    for fold, scaling in zip(folds, scalings, strict=True):
        wanted.append({})
        for label in np.unique(labels[fold.train]):
            members = fold.train[labels[fold.train] == label]
            key = wanted[-1][label] = digest([keys[i] for i in members], recipe, seed, *scaling)
            if stored := stages.store.load("baseline", key):
                entries[key] = stored
            else:
                tasks.append((key, ([clips[i] for i in members], recipe, scaling, seed)))
    with progress("baseline", len(tasks)) as advance:
        for key, model in stages.workers.run(_fit_class, tasks):
            entries[key] = model._asdict()
            stages.store.save("baseline", key, entries[key])
            advance(1)
    return [{label: Gaussians(**entries[key]) for label, key in fold.items()} for fold in wanted]


def _recipe(stages: Stages) -> Recipe:
    """The baseline is the same under every preset that has the same floor."""
    return Recipe(stages.recipe.features, {}).with_bands(PAPER_BANDS)


def _frames(clip: Clip, recipe: Recipe) -> Floats:
    return mfcc(read_log_mel(clip.path, recipe.features, clip.excluded), recipe.features.kind)


def _summary(clip: Clip, recipe: Recipe) -> Arrays:
    return {"summary": baseline.summarize(_frames(clip, recipe))}


def _fit_class(
    clips: Sequence[Clip], recipe: Recipe, scaling: Standardization, seed: int
) -> Gaussians:
    share = max(1, baseline.MOST_FRAMES // len(clips))
    frames = [thinned(_frames(clip, recipe), share).copy() for clip in clips]
    return baseline.fit_class(frames, scaling, baseline.COMPONENTS, seed)


def _score(clip: Clip, recipe: Recipe, models: list[Gaussians]) -> Floats:
    return baseline.score_clip(_frames(clip, recipe), models)

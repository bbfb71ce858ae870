"""The one start of `search`, `train` and `kernel`: from datasets to their clips' mixtures."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from acoustic_rot.datasets.copies import with_copies_together
from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.datasets.folds import check_test_set, require_classes, with_folds
from acoustic_rot.errors import AcousticRotError, BadFile
from acoustic_rot.extraction.conditions import Conditions, warn_of_flaws, warn_of_telling_rates
from acoustic_rot.extraction.pieces import Extractor, by_stream
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.extraction.screening import Screened, refuse_or_skip, screen
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import StreamMixtures, any_learned
from acoustic_rot.settings.keys import lam_count
from acoustic_rot.workflow.prepare.run import Run


class Part(NamedTuple):
    """The training set or the test set, with only usable clips."""

    dataset: Dataset
    mixtures: StreamMixtures
    traits: list[Traits]


class Prepared(NamedTuple):
    """`recipe` is that for new clips, which must have `bands` mel bands."""

    training: Part
    test: Part | None
    recipe: Recipe
    bands: int
    conditions: Conditions
    skipped: list[BadFile]


def prepare(
    run: Run,
    training: Dataset,
    test: Dataset | None = None,
    *,
    needs_folds: bool = False,
    check: Callable[[Run, Dataset, Dataset | None], None] | None = None,
) -> Prepared:
    """Whatever can fail does so before the long work starts.

    `check` is given the datasets before and after their files are read. By default it requires
    that they can be trained on.
    """
    settings, check = run.settings, check or _require_trainable
    check(run, training, test)
    recipe, clips = Recipe.of(settings), [*training.clips, *(test.clips if test else ())]
    # Both at once, so that one message lists every bad file.
    screened = screen(
        clips, recipe.features, run.threads, run.store, any_length=bool(settings.segment)
    )
    refuse_or_skip(screened, skip_bad=settings.skip_bad)
    test = test and _usable(test, screened, len(training.clips), settings.segment)
    training = with_copies_together(_usable(training, screened, 0, settings.segment))
    check(run, training, test)
    if needs_folds:
        training = with_folds(training, settings.folds, settings.seed)
    if test:
        check_test_set(training, test)

    recipe = recipe.with_bands(screened.audio_bands)
    trained = _extract(run, training, recipe)
    warn_of_telling_rates(training.names, trained.traits, training.labels.names.tolist())
    conditions = Conditions.of(trained.traits, robust=recipe.robust and any_learned(recipe.streams))
    recipe = replace(recipe, robust=False)
    tested = _extract(run, test, recipe) if test else None
    if tested:
        conditions.warn_of_strangers(tested.dataset.names, tested.traits)
    skipped = list(dict.fromkeys(screened.bad.values()))
    return Prepared(trained, tested, recipe, screened.bands, conditions, skipped)


def _require_trainable(run: Run, training: Dataset, test: Dataset | None) -> None:
    require_classes(training)
    run.require_room(len(training.clips), lam_count(run.settings))


def _usable(dataset: Dataset, screened: Screened, first: int, segment: float | None) -> Dataset:
    """`first` is the place of its first clip among those that were screened."""
    usable = [screened.good.get(first + index) for index in range(len(dataset.clips))]
    if not any(usable):
        raise AcousticRotError(f"{dataset.root}: none of its files can be used")
    return dataset.replacing([each.segments(segment) if each else [] for each in usable])


def _extract(run: Run, dataset: Dataset, recipe: Recipe) -> Part:
    pieces = [piece for (piece,) in Extractor(recipe, run.workers, run.store).pieces(dataset.clips)]
    traits = [piece.traits for piece in pieces]
    warn_of_flaws(dataset.names, traits)
    return Part(dataset, by_stream(pieces), traits)

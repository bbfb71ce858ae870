"""The one start of `search`, `train` and `kernel`: from datasets to their clips' mixtures."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from acoustic_rot.datasets.copies import with_copies_together
from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.folds import check_test_set, require_classes, with_folds
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.several_labels import why_events
from acoustic_rot.errors import AcousticRotError, BadFile, warn
from acoustic_rot.extraction.conditions import Conditions, warn_of_flaws, warn_of_telling_rates
from acoustic_rot.extraction.pieces import Extractor, by_stream
from acoustic_rot.extraction.recipe import Imitating, Recipe
from acoustic_rot.extraction.screening import Screened, UsableClip, refuse_or_skip, screen
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import StreamMixtures, any_learned
from acoustic_rot.mixtures.imitations import Imitations
from acoustic_rot.networks.network import open_network
from acoustic_rot.settings.keys import Settings, is_given, lam_count
from acoustic_rot.workflow.prepare.run import MOST_IMITATED, Run
from acoustic_rot.workflow.prepare.windows import (
    LabelledWindows,
    choose_windows,
    in_stretches,
    label_windows,
    require_contrast,
)

# Windows overlap, so fewer of them need copies.
_MOST_IMITATED_WINDOWS = 1000


class Part(NamedTuple):
    """The training set or the test set, with only usable clips.

    There are mixtures and traits for each clip or, if it has `windows`, for each of those.
    """

    dataset: Dataset
    mixtures: StreamMixtures
    imitations: list[Imitations]
    traits: list[Traits]
    names: list[str]
    windows: LabelledWindows | None

    @property
    def labels(self) -> Labels:
        return self.windows.labels if self.windows else self.dataset.labels

    def rows(self, folds: Sequence[Fold]) -> list[Fold]:
        """From folds of clips, to folds of what has mixtures."""
        return list(map(self.windows.within, folds) if self.windows else folds)


class Prepared(NamedTuple):
    """`recipe` is that for new clips, which must have `bands` mel bands."""

    training: Part
    test: Part | None
    recipe: Recipe
    bands: int
    conditions: Conditions
    skipped: list[BadFile]
    windows: Windows | None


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
    network = open_network(settings.embed, store=run.store) if settings.embed else None
    recipe, clips = Recipe.of(settings, network), [*training.clips, *(test.clips if test else ())]
    # Both at once, so that one message lists every bad file.
    any_length = bool(settings.segment or settings.multi_label)
    screened = screen(clips, recipe.features, run.threads, run.store, any_length=any_length)
    refuse_or_skip(screened, skip_bad=settings.skip_bad)
    usable = [each for index, each in screened.good.items() if index < len(training.clips)]
    _warn_of_marks(training, usable, screened.note, settings)
    segment = None if settings.multi_label else settings.segment
    test = test and _usable(test, screened, len(training.clips), segment)
    training = with_copies_together(_usable(training, screened, 0, segment))
    windows = None
    if settings.multi_label:
        windows = choose_windows(training, [each.seconds for each in usable], settings)
        training = in_stretches(training, [each.seconds for each in usable], settings.folds)
    check(run, training, test)
    if needs_folds:
        training = with_folds(training, settings.folds, settings.seed)
    if test:
        check_test_set(training, test)

    recipe = recipe.with_bands(screened.audio_bands)
    seconds = sum(each.seconds for each in usable)
    count = seconds / (windows.length / 2) if windows else len(training.clips)
    if windows:
        run.require_room_for_windows(count, windows.length)
    imitating = _imitating(settings, count) if any_learned(recipe.streams) else None
    trained = _extract(run, training, replace(recipe, imitating=imitating), windows)
    if trained.windows:
        require_contrast(trained.windows, training)
    warn_of_telling_rates(trained.names, trained.traits, trained.labels.names.tolist())
    conditions = Conditions.of(trained.traits, robust=bool(imitating))
    if settings.adaptive and not windows:
        recipe = replace(recipe, focus=conditions.most_seconds)
    tested = _extract(run, test, recipe, windows) if test else None
    if tested:
        conditions.warn_of_strangers(tested.names, tested.traits)
    skipped = list(dict.fromkeys(screened.bad.values()))
    return Prepared(trained, tested, recipe, screened.bands, conditions, skipped, windows)


def _imitating(settings: Settings, count: float) -> Imitating | None:
    """The share is a power of two, so that a few more clips do not empty the cache."""
    if not settings.robust:
        return None
    if not settings.adaptive:
        return Imitating(places=False)
    most = _MOST_IMITATED_WINDOWS if settings.multi_label else MOST_IMITATED
    share = min(1.0, 2.0 ** math.floor(math.log2(most / count)))
    return Imitating(True, share, may_crop=not settings.multi_label)


def _warn_of_marks(
    dataset: Dataset, usable: list[UsableClip], note: str, settings: Settings
) -> None:
    """In one message, since marks that are too short also cover little."""
    seconds = {each.clip.file: each.file_seconds for each in usable}
    is_decided = is_given(settings, "multi_label")
    cause = "" if is_decided else why_events([each.clip for each in usable], seconds)
    if note or cause:
        warn(f"{dataset.root}: " + ". Also, ".join(filter(None, [note, cause])))


def _require_trainable(run: Run, training: Dataset, test: Dataset | None) -> None:
    require_classes(training)
    if not training.multi_label:  # whose windows are thinned, and get landmarks, as need be
        run.require_room(len(training.clips), lam_count(run.settings))


def _usable(dataset: Dataset, screened: Screened, first: int, segment: float | None) -> Dataset:
    """`first` is the place of its first clip among those that were screened."""
    usable = [screened.good.get(first + index) for index in range(len(dataset.clips))]
    if not any(usable):
        raise AcousticRotError(f"{dataset.root}: none of its files can be used")
    return dataset.replacing([each.segments(segment) if each else [] for each in usable])


def _extract(run: Run, dataset: Dataset, recipe: Recipe, windows: Windows | None) -> Part:
    by_clip = Extractor(recipe, run.workers, run.store, windows).pieces(dataset.clips)
    pieces = [piece for own in by_clip for piece in own]
    names = [name for name, own in zip(dataset.names, by_clip, strict=True) for _ in own]
    traits = [piece.traits for piece in pieces]
    # Silence between events is no flaw, so each clip is judged by its soundest window.
    warn_of_flaws(dataset.names, [min(piece.traits for piece in own) for own in by_clip])
    labelled = label_windows(dataset, by_clip, run.settings) if windows else None
    return Part(
        dataset, by_stream(pieces), [piece.imitations for piece in pieces], traits, names, labelled
    )

"""Naming systems, and warning of results that deserve a second look."""

from collections.abc import Sequence

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.errors import ConvergenceWarning, first_few, warn
from acoustic_rot.kernels.distance import warn_unconverged
from acoustic_rot.learn.fitting import SolveStatistics
from acoustic_rot.learn.outcomes import Outcome
from acoustic_rot.model.classifier import GridPoint
from acoustic_rot.settings.keys import Settings


def system_name(regularizer: str, settings: Settings, has_rivals: bool = False) -> str:
    """Return a classifier's name for tables and warnings, such as "hell", "best" or "best:hell".

    It is the transport regularizer's name, unless the preset is "best" or "pretrained", or
    `has_rivals` says that several presets are compared. Then it is the preset's name, followed by
    the regularizer's if the settings have several.
    """
    if settings.preset in ("standard", "paper") and not has_rivals:
        return regularizer
    return settings.preset if len(settings.regularizer) == 1 else f"{settings.preset}:{regularizer}"


def warn_of_fit(name: str, stats: SolveStatistics, point: GridPoint, edges: list[str]) -> None:
    """Warn of unconverged transport problems and SVM fits, and of too narrow a hyperparameter grid.

    `name` is the classifier's name in the messages, and `stats` counts its failures to converge.
    `edges` names the hyperparameters whose chosen value, in `point`, lies on the edge of the grid.
    """
    for lam, count in stats.unconverged.items():
        warn_unconverged(count, stats.pairs[lam], f"{name} at λ = {lam:g}")
    if capped := stats.capped_svms:
        message = f"{name}: {capped} SVM fits hit their iteration cap; try a smaller --C"
        warn(message, ConvergenceWarning)
    if edges:
        values = " and ".join(f"--{edge} {getattr(point, edge):g}" for edge in edges)
        warn(f"{name}: the best point lies on the grid's edge ({values}); try values beyond it")


def warn_of_unpredicted(name: str, outcomes: Sequence[Outcome], class_weight: object) -> None:
    """Warn of classes that occur in the cross-validation folds, but are never predicted.

    `outcomes` holds each fold's predictions, and `name` is the classifier's name in the message. If
    `class_weight` is "none", the message suggests balanced weights.
    """
    truth = {label for outcome in outcomes for label in outcome.truth.tolist()}
    if never := truth - {label for outcome in outcomes for label in outcome.predicted.tolist()}:
        alternative = ", or try --class-weight balanced" if class_weight == "none" else ""
        warn(
            f"{name}: some classes are never predicted in cross-validation: {first_few(never)}. "
            f"Add clips of them{alternative}"
        )


def warn_of_flattering_labels(dataset: Dataset, *, has_test: bool) -> None:
    """Warn if scores on this multi-label dataset would be misleading.

    If its labels are a person's yes/no verdicts on a detector's output, and so no random sample,
    warn unless `has_test` says that there is a separate test set. For other labels, warn of any
    class that is present in every clip.
    """
    labels = dataset.labels
    if "verdict" in dataset.columns:
        if not has_test:
            warn(
                f"{dataset.root}: verdicts on a detector's hits are no random sample, so these "
                "scores describe those rows alone. For new recordings, test on fully annotated "
                "ones, with --test or `evaluate`"
            )
    elif everywhere := labels.classes[labels.rows.all(axis=0)].tolist():
        warn(
            f"{dataset.root}: every clip holds {first_few(everywhere)}, so scores of whole clips "
            "cannot fail, and no average precision is given. Add recordings without that sound"
        )

"""The steps of learning that `search`, `train` and `kernel` share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from acoustic_rot.classify.calibration import LEAST_CLIPS, Calibration
from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.learning.adaptation import adapted, usual_adaptation, with_class_weights
from acoustic_rot.classify.learning.class_weights import require_known_classes
from acoustic_rot.classify.learning.examples import Examples
from acoustic_rot.classify.learning.tuning import Tuner
from acoustic_rot.classify.outcomes import Evidence
from acoustic_rot.classify.presence import Presence
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.datasets.folds import calibration_folds, inner_folds
from acoustic_rot.errors import tell
from acoustic_rot.runtime.memory import usable_memory
from acoustic_rot.settings.keys import changed
from acoustic_rot.workflow.prepare.preparation import Part
from acoustic_rot.workflow.prepare.run import Run
from acoustic_rot.workflow.tagging import calibrate_presence

# So many held-out clips fix a familiarity to about a hundredth; more would only cost time.
_ENOUGH_HELD_OUT = 1000
_MOST_EXACT_WINDOWS, _LANDMARKS = 8000, 2048


class Learner(NamedTuple):
    """A tuner, with folds within the clips that it may learn from."""

    tuner: Tuner
    training: Part
    folds: Sequence[Fold]

    @classmethod
    def of(cls, tuner: Tuner, training: Part, fold: Fold | None = None) -> "Learner":
        """For a fold's training clips; by default, for all."""
        dataset, count, seed = training.dataset, tuner.settings.folds, tuner.settings.seed
        if fold:
            folds = inner_folds(dataset, fold, count, seed)
        else:
            folds = calibration_folds(dataset, count, seed, 1 if training.windows else LEAST_CLIPS)
        return cls(adapted(tuner, training.rows(folds[:1])), training, folds)

    def at(self, point: Point) -> "Learner":
        return self._replace(tuner=with_class_weights(self.tuner, self.folds, point))

    def calibration(self, point: Point, enough: int = _ENOUGH_HELD_OUT) -> Calibration | None:
        return self.tuner.calibrate(self.folds, point, enough)

    def presence(self, point: Point) -> Presence:
        def held_out(fold: Fold) -> Evidence:
            (evidence,) = self.tuner.validate([fold], [point])[point]
            return evidence

        return calibrate_presence(self.training, self.folds, held_out, self.tuner.settings.unmarked)


def cross_validate(tuner: Tuner, training: Part) -> tuple[list[Learner], dict[Point, list[Any]]]:
    """Each fold's own learner, and each point's outcome on each fold."""
    learners: list[Learner] = []
    grid: dict[Point, list[Any]] = {point: [] for point in tuner.grid}
    for fold in training.dataset.folds:
        learners.append(Learner.of(tuner, training, fold))
        for point, outcomes in (
            learners[-1].tuner.validate(training.rows([fold]), tuner.grid).items()
        ):
            grid[point] += outcomes
    return learners, grid


def make_tuner(run: Run, training: Part, regularizer: str) -> Tuner:
    settings, trainable = run.settings, training.windows.trainable if training.windows else None
    if trainable is not None and not settings.landmarks:
        most = min(_MOST_EXACT_WINDOWS, (usable_memory() / 32) ** 0.5)
        if trainable.sum() > most:
            settings = changed(settings, landmarks=_LANDMARKS)
            tell(
                f"{trainable.sum():,} windows are too many for an exact kernel, so {_LANDMARKS} "
                "of them are taken as landmarks; --landmarks N sets how many"
            )
    require_known_classes(settings.class_weight, training.labels)
    examples = Examples(
        training.mixtures, training.labels, training.imitations, trainable, settings.averaged
    )
    adaptation = usual_adaptation(examples, settings)
    return Tuner(examples, regularizer, settings, run.workers, run.store, adaptation)

"""Cross-validating systems on a dataset, and scoring them once on a test set."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.learning.tuning import Tuner
from acoustic_rot.classify.outcomes import Evidence, best_point, grid_edges
from acoustic_rot.classify.presence import Presence
from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.folds import inner_folds
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.datasets.privacy import FolderHider
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.kernels.fused import (
    apply_metrics,
    exponential_kernel,
    fused_matrices,
    select,
)
from acoustic_rot.report.event_scores import Heard
from acoustic_rot.report.files import files_touched, write_outputs
from acoustic_rot.report.page import Illustrations, KernelPicture
from acoustic_rot.report.results import BASELINE, System, Tuning, describe_results, leading_system
from acoustic_rot.settings.keys import Settings, checked_settings, recorded_settings
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Ints
from acoustic_rot.workflow.evaluate.baseline import run_baseline
from acoustic_rot.workflow.evaluate.event_baseline import EventBaseline
from acoustic_rot.workflow.evaluate.event_mistakes import worst_events
from acoustic_rot.workflow.evaluate.mistakes import worst_mistakes
from acoustic_rot.workflow.evaluate.warnings import (
    noted_warnings,
    system_name,
    warn_about,
    warn_of_unpredicted,
)
from acoustic_rot.workflow.fitting import Learner, cross_validate, make_tuner
from acoustic_rot.workflow.prepare.preparation import Part, Prepared, prepare
from acoustic_rot.workflow.prepare.run import Run
from acoustic_rot.workflow.tagging import calibrate_presence, heard_in

_MOST_PICTURED = 1500
# To fix the probabilities' curve for each fold.
_ENOUGH_HELD_OUT = 200


def search(
    data: Any,
    settings: Settings | None = None,
    *,
    test: Any = None,
    out: AnyPath | None = None,
) -> dict[str, Any]:
    """Cross-validate λ, τ and C for each regularizer, and return what `results.json` holds.

    Args:
        data: The development set: a path, or a DataFrame with the columns of a list.
        settings: By default, the standard preset.
        test: Also refit each system's best point on all of `data`, and label this set.
        out: The folder for results.json, report.html, tables and predictions.
    """
    return compare(data, [checked_settings(settings)], test=test, out=out)


def compare(
    data: Any, rivals: Sequence[Settings], *, test: Any = None, out: AnyPath | None = None
) -> dict[str, Any]:
    """`search` under several presets, which must agree on the clips and the folds.

    The last one's settings are recorded, and say whether there is a baseline.
    """
    settings, outputs = rivals[-1], []
    names = [
        {name: system_name(name, each, len(rivals) > 1) for name in each.regularizer}
        for each in rivals
    ]
    if out is not None:
        check_writable(Path(out, "results.json"))
        written = [BASELINE] * settings.baseline + [n for each in names for n in each.values()]
        outputs = files_touched(Path(out), written, tested=test is not None)
    with noted_warnings() as notes, ExitStack() as stack:
        searches = [_start(stack.enter_context(Run(each, outputs)), data, test) for each in rivals]
        last = searches[-1]
        baseline = [last.baseline()] if settings.baseline else []
        tuned = [
            (each.system(regularizer, name), each)
            for each, named in zip(searches, names, strict=True)
            for regularizer, name in named.items()
        ]
        results = describe_results(
            baseline + [system for system, _ in tuned],
            last.dataset,
            last.prepared.test and last.prepared.test.dataset,
            recorded_settings(settings),
            last.prepared.skipped,
            notes,
        )
        if out is not None:
            name = leading_system(results)["name"]
            leader, its = next(each for each in tuned if each[0].name == name)
            write_outputs(Path(out), results, its.illustrations(leader, Path(out)))
    return results


def _start(run: Run, data: object, test: object) -> "_Search":
    dataset = run.read(data, "development")
    if test is None:  # which is labelled after training on every clip
        return _Search(run, prepare(run, dataset.within_folds(), needs_folds=True))
    tested = run.read(test, "evaluation", dataset)
    return _Search(run, prepare(run, dataset, tested, needs_folds=True))


@dataclass
class _Search:
    run: Run
    prepared: Prepared
    pictured: dict[str, Tuner] = field(default_factory=dict)  # by system

    @property
    def dataset(self) -> Dataset:
        return self.prepared.training.dataset

    def baseline(self) -> System:
        if not self.dataset.multi_label:
            return System(BASELINE, *run_baseline(self.run, self.prepared), tuning=None)
        settings, training = self.run.settings, self.prepared.training
        model, outcomes, tested = EventBaseline(self.run, self.prepared), [], None
        for fold, rows in zip(self.dataset.folds, training.rows(self.dataset.folds), strict=True):
            inner = inner_folds(self.dataset, fold, settings.folds, settings.seed)
            presence = calibrate_presence(training, inner[:1], model.held_out, settings.unmarked)
            outcomes.append(self._heard(training, fold.test, model.held_out(rows), presence))
        if test := self.prepared.test:
            folds = self.dataset.folds[:1]
            presence = calibrate_presence(training, folds, model.held_out, settings.unmarked)
            tested = self._heard(
                test, np.arange(len(test.dataset.clips)), model.tested(test), presence
            )
        return System(BASELINE, outcomes, tested, tuning=None)

    def system(self, regularizer: str, name: str) -> System:
        settings, training = self.run.settings, self.prepared.training
        tuner = make_tuner(self.run, training, regularizer)
        learners, grid = cross_validate(tuner, training)
        point = best_point(grid, settings.class_weight)
        choices = [self._choose(each) if settings.nested else point for each in learners]
        learners = [each.at(choice) for each, choice in zip(learners, choices, strict=True)]
        outcomes = [
            self._calibrated(learners[k], fold, choices[k], grid[choices[k]][k])
            for k, fold in enumerate(self.dataset.folds)
        ]
        tested = None
        if test := self.prepared.test:
            tested = self._tested(Learner.of(tuner, training).at(point), point, test)

        edges = grid_edges(point, tuner.grid)
        warn_about(name, tuner.tally, point, edges)
        if not settings.multi_label:
            warn_of_unpredicted(name, outcomes, settings.class_weight)
        nested = choices if settings.nested else None
        adaptations = [each.tuner.adaptation for each in learners]
        tuning = Tuning(point, grid, edges, nested, tuner.tally, adaptations)
        self.pictured[name] = learners[0].tuner
        return System(name, outcomes, tested, tuning)

    def illustrations(self, leader: System, out: Path) -> Illustrations:
        """What the report shows of its best system, beyond the results."""
        prepared, run = self.prepared, self.run
        parts = filter(None, [prepared.training, prepared.test])
        hide = FolderHider([part.dataset for part in parts], [out])
        if not self.dataset.multi_label:
            return Illustrations(self._picture(leader), worst_mistakes(leader, prepared, run), hide)
        heard = [each for fold in leader.folds for each in fold]
        mistakes = {"cv": worst_events(heard, self.dataset, prepared, run), "test": []}
        if prepared.test and leader.test:
            mistakes["test"] = worst_events(leader.test, prepared.test.dataset, prepared, run)
        return Illustrations(None, mistakes, hide)

    def _calibrated(self, learner: Learner, fold: Fold, point: Point, outcome: Any) -> Any:
        if self.dataset.multi_label:
            return self._heard(learner.training, fold.test, outcome, learner.presence(point))
        if not outcome.detail or learner.tuner.adaptation.class_factor:
            (outcome,) = learner.tuner.validate([fold], [point])[point]
        return outcome.calibrated(learner.calibration(point, _ENOUGH_HELD_OUT))

    def _tested(self, learner: Learner, point: Point, test: Part) -> Any:
        outcome = learner.tuner.test(point, test.mixtures, test.labels)
        if not self.dataset.multi_label:
            return outcome.calibrated(learner.calibration(point))
        clips = np.arange(len(test.dataset.clips))
        return self._heard(test, clips, outcome, learner.presence(point))

    def _heard(
        self, part: Part, clips: Ints, evidence: Evidence, presence: Presence
    ) -> list[Heard]:
        return heard_in(part, clips, evidence, presence, self.prepared.training.labels.classes)

    def _choose(self, learner: Learner) -> Point:
        tuner, inner = learner.tuner, learner.training.rows(learner.folds)
        if len(tuner.grid) == 1:
            return tuner.grid[0]
        if not inner:
            raise AcousticRotError(
                f"{self.dataset.root}: has too few recordings for nested folds; use --no-nested"
            )
        return best_point(tuner.validate(inner, tuner.grid), self.run.settings.class_weight)

    def _picture(self, system: System) -> KernelPicture:
        """A transport system's kernel, on at most some of the clips."""
        assert system.tuning
        tuner, point, labels = self.pictured[system.name], system.tuning.point, self.dataset.labels
        by_class = np.argsort(labels.targets, kind="stable")
        shown = np.sort(by_class[:: -(-len(labels) // _MOST_PICTURED)])
        metrics = tuner.metrics(self.dataset.folds[0].train)
        mixtures = apply_metrics(select(tuner.examples.compared, shown), metrics)
        solver = Solver.of(point.regularizer, point.lam, tuner.settings.method)
        weights = tuner.adaptation.weights
        (matrix,) = fused_matrices(mixtures, None, weights, [solver], tuner.workers, tuner.store)
        kernel = exponential_kernel(matrix.take(), point.tau)
        return KernelPicture.of(system.name, kernel, labels.names[shown], learned=bool(metrics))

"""Cross-validating systems on a dataset, and scoring them once on a test set."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.outcomes import best_point, grid_edges, merit
from acoustic_rot.classify.tuning import Tuner
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.datasets.folds import check_test_set, inner_folds, require_classes, with_folds
from acoustic_rot.datasets.objects import AnyPath
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.kernels.fused import (
    Views,
    apply_metrics,
    exponential_kernel,
    fused_matrices,
    learn_metrics,
    select,
)
from acoustic_rot.report.files import files_touched, write_outputs
from acoustic_rot.report.page import KernelPicture
from acoustic_rot.report.results import BASELINE, System, Tuning, describe_results
from acoustic_rot.settings import Settings, checked_settings, lam_count, recorded_settings
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.workflow.baseline import run_baseline
from acoustic_rot.workflow.diagnostics import (
    noted_warnings,
    system_name,
    warn_about,
    warn_of_unpredicted,
)
from acoustic_rot.workflow.mistakes import worst_mistakes
from acoustic_rot.workflow.stages import Data, Stages
from acoustic_rot.workflow.train import calibrate, make_tuner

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
        runs = [
            _Search.prepare(stack.enter_context(Stages(each, outputs)), data, test)
            for each in rivals
        ]
        last = runs[-1]
        baseline = [last.baseline()] if settings.baseline else []
        tuned = [
            (run.system(regularizer, name), run)
            for run, named in zip(runs, names, strict=True)
            for regularizer, name in named.items()
        ]
        results = describe_results(
            baseline + [system for system, _ in tuned],
            last.data.dataset,
            last.test.dataset if last.test else None,
            recorded_settings(settings),
            last.data.skipped + (last.test.skipped if last.test else []),
            notes,
        )
        if out is not None:
            leader, run = max(
                tuned, key=lambda each: (merit(each[0].folds, settings.class_weight), each[0].name)
            )
            mistakes = worst_mistakes(leader, run.data, run.test, run.stages)
            write_outputs(Path(out), results, run.picture(leader), mistakes)
    return results


@dataclass
class _Search:
    stages: Stages
    data: Data
    test: Data | None
    views: Views
    test_views: Views | None

    @classmethod
    def prepare(cls, stages: Stages, given: object, given_test: object) -> "_Search":
        settings, datasets = stages.settings, [stages.read(given, "development")]
        if given_test is None:  # which is labelled after training on every clip
            datasets[0] = datasets[0].within_folds()
        require_classes(datasets[0])
        stages.require_room(len(datasets[0].clips), lam_count(settings))
        if given_test is not None:
            datasets.append(stages.read(given_test, "evaluation", datasets[0]))
        data, *rest = stages.check_files(*datasets)
        stages.require_room(len(data.dataset.clips), lam_count(settings))
        data = data._replace(dataset=with_folds(data.dataset, settings.folds, settings.seed))
        test = rest[0] if rest else None
        if test:
            check_test_set(data.dataset, test.dataset)
        views, conditions = stages.training_mixtures(data)
        return cls(stages, data, test, views, test and stages.test_mixtures(test, conditions))

    def baseline(self) -> System:
        return System(BASELINE, *run_baseline(self.stages, self.data, self.test), tuning=None)

    def system(self, regularizer: str, name: str) -> System:
        settings, folds = self.stages.settings, self.data.dataset.folds
        tuner = make_tuner(self.stages, self.views, self.data, regularizer)
        grid = tuner.validate(folds, tuner.grid)
        point = best_point(grid, settings.class_weight)
        choices, outcomes = [], []
        for number, fold in enumerate(folds):
            inner = inner_folds(self.data.dataset, fold, settings.folds, settings.seed)
            choices.append(choice := self._choose(tuner, inner) if settings.nested else point)
            outcome = grid[choice][number]
            if not outcome.detail:
                (outcome,) = tuner.validate([fold], [choice])[choice]
            outcomes.append(outcome.calibrated(tuner.calibrate(inner, choice, _ENOUGH_HELD_OUT)))

        tested = None
        if self.test and self.test_views:
            tested = tuner.test(point, self.test_views, self.test.dataset.labels)
            tested = tested.calibrated(calibrate(tuner, self.data.dataset, point))

        edges = grid_edges(point, tuner.grid)
        warn_about(name, tuner.tally, point, edges)
        warn_of_unpredicted(name, outcomes, settings.class_weight)
        nested = choices if settings.nested else None
        return System(name, outcomes, tested, Tuning(point, grid, edges, nested, tuner.tally))

    def _choose(self, tuner: Tuner, inner: list[Fold]) -> Point:
        if len(tuner.grid) == 1:
            return tuner.grid[0]
        if not inner:
            raise AcousticRotError(
                f"{self.data.dataset.root}: has too few recordings for nested folds; "
                "use --no-nested"
            )
        return best_point(tuner.validate(inner, tuner.grid), self.stages.settings.class_weight)

    def picture(self, system: System) -> KernelPicture:
        """A transport system's kernel, on at most some of the clips."""
        assert system.tuning
        name, point = system.name, system.tuning.point
        stages, labels = self.stages, self.data.dataset.labels
        by_class = np.argsort(labels, kind="stable")
        shown = np.sort(by_class[:: -(-len(labels) // _MOST_PICTURED)])
        metrics = learn_metrics(self.views, labels, stages.settings.shrinkage, stages.threads)
        views = apply_metrics(select(self.views, shown), metrics)
        solver = Solver.of(point.regularizer, point.lam, stages.settings.method)
        (matrix,) = fused_matrices(views, None, [solver], stages.workers, stages.store)
        kernel = exponential_kernel(matrix.take(), point.tau)
        return KernelPicture.of(name, kernel, labels[shown], learned=bool(metrics))

"""Cross-validating systems on a dataset, and scoring them once on a test set."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.attributes import required_values, values_of
from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.held_out import why_unscorable, without_labels
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.datasets.privacy import FolderHider
from acoustic_rot.datasets.text.columns import slug_of
from acoustic_rot.errors import noted_warnings, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.kernels.cached import cached_matrices
from acoustic_rot.kernels.distance import exponential_kernel
from acoustic_rot.learn.fitting import Fitter, SolveStatistics
from acoustic_rot.learn.outcomes import Outcome, best_point, grid_edges
from acoustic_rot.learn.tuning import ENOUGH_TO_CHOOSE, Learner, cross_validate
from acoustic_rot.model.classifier import GridPoint
from acoustic_rot.report.files import output_paths, write_outputs
from acoustic_rot.report.page import Illustrations, KernelPicture
from acoustic_rot.report.results import (
    BASELINE,
    LABELS_ALONE,
    System,
    Tuning,
    describe_dataset,
    describe_results,
    leading_system,
)
from acoustic_rot.settings.keys import (
    Settings,
    checked_settings,
    columns_to_score_by,
    config_path,
    config_results,
    recorded_settings,
)
from acoustic_rot.workflow.evaluate.baseline import run_baseline
from acoustic_rot.workflow.evaluate.mistakes import worst_events, worst_mistakes
from acoustic_rot.workflow.evaluate.warnings import (
    system_name,
    warn_of_fit,
    warn_of_flattering_labels,
    warn_of_unpredicted,
)
from acoustic_rot.workflow.preparation import Prepared, prepare
from acoustic_rot.workflow.repeat import check_repeat, describe_inputs, folder_hider, network_folder
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.unlabelled import describe_unlabelled, report_pseudo_labels

# The report's picture of the kernel shows at most this many clips.
_MOST_PICTURED = 1500
# This many held-out clips are enough to calibrate the probabilities of one fold.
_ENOUGH_HELD_OUT = 200


def search(
    data: Any,
    settings: Settings | None = None,
    *,
    test: Any = None,
    unlabelled: Any = None,
    out: AnyPath | None = None,
) -> dict[str, Any]:
    """Cross-validate audio classifiers based on optimal transport, with a grid search.

    There is one classifier, or system, for each transport regularizer in `settings`. The grid is
    over the regularizer's strength λ, the kernel width τ, and the soft-margin cost C. Except under
    the preset "paper", the cross-validation is nested by default: each fold chooses its values
    within its own training clips, so the choice does not inflate the score.

    Parameters
    ----------
    data : str, path or pandas.DataFrame
        The development set: a folder, a file that lists recordings and labels, or a DataFrame with
        the columns of such a list. Its own folds are used if it has any. See docs/data.md.
    settings : Settings, optional
        The systems and grids to try. By default, the preset "standard". If they were read from a
        results.json, a message says whether the data has changed since that search.
    test : str, path or pandas.DataFrame, optional
        A test set. Each system is refitted on all of `data` at its chosen λ, τ and C, and predicts
        these clips, which are scored if they have labels. Labelled clips that were also trained on
        are left out.
    unlabelled : str, path or list of those, optional
        Clips to learn from by pseudo-labelling: a folder, a list of files, an index, or several.
        Each system is then also scored with the labelled clips alone, and the preset is "best"
        unless `settings` names one.
    out : str or path, optional
        A folder in which to write results.json, report.html, tables and predictions. By default,
        they are not written.

    Returns
    -------
    dict
        The contents of results.json, which docs/formats.md specifies. "systems" lists a dict for
        each system, with its "name", its chosen "lam", "tau" and "C", and scores such as
        "cv_accuracy" and "test_accuracy", from 0 to 1. The `test_` fields are None without a test
        set. "warnings" lists the run's warnings.

    Raises
    ------
    AcousticRotError
        If the data cannot be read or trained on, a recording is unusable and `skip_bad` is not set,
        or the results cannot be written.

    See Also
    --------
    train : Fit one model to use on new recordings.
    compare : Test the differences between the systems of several searches.

    Examples
    --------
    Cross-validate one point of the grid and the GMM baseline, on noisy tones of two pitches.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import soundfile
    >>> import acoustic_rot as ar
    >>> rng, time = np.random.default_rng(0), np.arange(44100) / 44100
    >>> def write_tones(folder):
    ...     for label, hertz in {"low": 300, "high": 3000}.items():
    ...         (folder / label).mkdir(parents=True)
    ...         for take in range(4):
    ...             samples = 0.3 * np.sin(2 * np.pi * hertz * time) + rng.normal(0, 0.02, 44100)
    ...             name = f"{folder.name}-{label}{take}.wav"
    ...             soundfile.write(folder / label / name, samples, 44100)
    ...     return folder
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     settings = ar.Settings(lam=100, tau=100, C=100, baseline=True, cache=folder)
    ...     results = ar.search(write_tones(Path(folder, "tones")), settings)
    >>> [(system["name"], system["cv_accuracy"]) for system in results["systems"]]
    [('gmm', 1.0), ('hell', 1.0)]
    """
    return search_presets(data, [settings], test=test, unlabelled=unlabelled, out=out)


def search_presets(
    data: Any,
    settings_list: Sequence[Settings | None],
    *,
    test: Any = None,
    unlabelled: Any = None,
    out: AnyPath | None = None,
    command: str | None = None,
) -> dict[str, Any]:
    """Cross-validate a grid search under each of several settings, and return one results dict.

    Its "systems" lists every classifier with its scores. `data`, `test` and `unlabelled` are the
    datasets, and `out` a folder for the results and report, all as for `search`. The settings must
    agree on the clips and the folds. The last ones are recorded, and decide whether the GMM
    baseline is run. `command` is the command line to record, if there was one.
    """
    default = None if unlabelled is None else "best"
    presets = [checked_settings(each, preset=default) for each in settings_list]
    settings, outputs = presets[-1], []
    names = [
        {name: system_name(name, each, len(presets) > 1) for name in each.regularizer}
        for each in presets
    ]
    if out is not None:
        check_writable(Path(out, "results.json"))
        written = [BASELINE] * settings.baseline + [n for each in names for n in each.values()]
        written += [name + LABELS_ALONE for name in written if unlabelled is not None]
        outputs = output_paths(Path(out), written, ["cv"] if test is None else ["cv", "test"])
    with noted_warnings() as notes, ExitStack() as stack:
        runs = (stack.enter_context(Run(each, outputs)) for each in presets)
        searches = [_start(run, data, test, unlabelled) for run in runs]
        last = searches[-1]
        descriptions = last.described_data()
        if (config := config_path(settings)) and (earlier := config_results(settings)):
            check_repeat(config, earlier, descriptions)
        baseline = [last.baseline()] if settings.baseline else []
        tuned = [
            (system, each)
            for each, named in zip(searches, names, strict=True)
            for regularizer, name in named.items()
            for system in each.systems(regularizer, name)
        ]
        results = describe_results(
            baseline + [system for system, _ in tuned],
            last.dataset.labels.classes.tolist(),
            last.dataset,
            last.prepared.test.dataset if last.prepared.test else None,
            last.prepared.record(),
            recorded_settings(last.run.settings),
            last.prepared.skipped,
            notes,
            descriptions,
        )
        given = {"data": data, "test": test, "unlabelled": unlabelled}
        inputs = describe_inputs(Path(out or ""), **given, embed=network_folder(settings))
        results |= {"unlabelled": last.unlabelled, "model": None}
        results |= {"command": command, "inputs": inputs}
        if out is not None:
            name = leading_system(results)["name"]
            leader, best = next(each for each in tuned if each[0].name == name)
            hide = folder_hider(best.datasets(), best.prepared.skipped, settings, [out, data, test])
            write_outputs(Path(out), results, best.illustrations(leader, hide))
    return results


def _start(run: Run, data: object, test: object, unlabelled: object) -> "_Search":
    """Read and check the datasets, extract their features, and return a grid search ready to run.

    `data` is the development set. `test` and `unlabelled` may be None.
    """
    by = columns_to_score_by(run.settings)
    dataset = run.read(data, "development", only_folds=test is None, by=by)
    classes = dataset.labels.classes.tolist()
    tested = None if test is None else run.read(test, "evaluation", classes, by=by)
    if tested and (cause := why_unscorable(tested, classes, run.settings.layout)):
        warn(f"{tested.root}: the test set gets predictions but no score, since {cause}")
        tested = without_labels(tested)
    for column in by:
        if not (tested and any(values_of(tested, column))) and slug_of(column) != "fold":
            required_values(dataset, column, "--by")
    # Clips that are in no fold are needed only to train the model that predicts a test set.
    dataset = dataset if tested else dataset.within_folds()
    if dataset.multi_label:
        warn_of_flattering_labels(dataset, has_test=bool(tested))
    clips = run.collect(unlabelled, tested.clips if tested else ())
    prepared = prepare(run, dataset, tested, unlabelled=clips, needs_folds=True)
    others = prepared.unlabelled
    return _Search(run, prepared, describe_unlabelled(others, prepared.test) if others else None)


@dataclass
class _Search:
    """The search under one set of settings, on features that are already extracted.

    Attributes
    ----------
    unlabelled
        The "unlabelled" field of results.json, or None if no unlabelled clips are used.
    fitters
        For each system that has been run, by name: each fold's fitter, and then any test set's.
    """

    run: Run
    prepared: Prepared
    unlabelled: dict[str, Any] | None
    fitters: dict[str, list[Fitter]] = field(default_factory=dict)

    @property
    def dataset(self) -> Dataset:
        """The dataset that is cross-validated."""
        return self.prepared.training.dataset

    def described_data(self) -> dict[str, Any]:
        """Return descriptions of the data for results.json, such as its clips, labels and digest.

        The keys are "dataset", "test" and "unlabelled". The last two give None if they are unused.
        """
        test = self.prepared.test and describe_dataset(self.prepared.test.dataset)
        return {
            "dataset": describe_dataset(self.dataset),
            "test": test,
            "unlabelled": self.unlabelled,
        }

    def datasets(self) -> list[Dataset]:
        """Return those of the training, test and unlabelled datasets that the search has."""
        prepared = self.prepared
        others = prepared.unlabelled.rows if prepared.unlabelled else None
        return [part.dataset for part in (prepared.training, prepared.test, others) if part]

    def baseline(self) -> System:
        """Run the GMM baseline, and return it with its predictions."""
        return System(BASELINE, *run_baseline(self.run, self.prepared), tuning=None)

    def systems(self, regularizer: str, name: str) -> list[System]:
        """Tune and test a classifier with this transport regularizer, and return its predictions.

        The list has one system, called `name`. If there are unlabelled clips, that one learns from
        them too, and a second follows that is trained on the labelled clips alone.
        """
        run, training, unlabelled = self.run, self.prepared.training, self.prepared.unlabelled
        alone = Fitter.of(training, regularizer, run.settings, run.workers, run.store)
        if not unlabelled:
            return [self._system(alone, name)]
        semi_supervised = replace(alone, unlabelled=unlabelled, stats=SolveStatistics())
        return [self._system(semi_supervised, name), self._system(alone, name + LABELS_ALONE)]

    def _system(self, fitter: Fitter, name: str) -> System:
        """Grid-search the classifier that `fitter` trains, and return its results under `name`.

        They hold its predictions for each fold and any test set, and the chosen hyperparameters.
        Warn of failed convergence, too narrow a grid, and classes that are never predicted.
        """
        settings, examples = self.run.settings, fitter.examples
        learners, grid = cross_validate(fitter)
        grid_best = best_point(grid, settings.class_weight)
        point, choices = self._points(fitter, learners, grid_best)
        learners = [each.at(choice) for each, choice in zip(learners, choices, strict=True)]
        outcomes = [
            self._predict_fold(learners[k], fold, choices[k], grid[choices[k]][k])
            for k, fold in enumerate(self.dataset.folds)
        ]
        adaptations = [each.fitter.adaptation for each in learners]
        plans = None
        if fitter.unlabelled:
            folds = zip(learners, self.dataset.folds, strict=True)
            plans = [
                each.fitter.training_rows(examples.rows(fold)).summary() for each, fold in folds
            ]
            report_pseudo_labels(plans, name)
        tested = None
        if self.prepared.test:
            learners.append(Learner.of(fitter).at(point))
            tested = learners[-1].test(point, self.prepared.test)

        edges = grid_edges(point, fitter.grid)
        warn_of_fit(name, fitter.stats, point, edges)
        if not settings.multi_label:
            warn_of_unpredicted(name, outcomes, settings.class_weight)
        nested = choices if settings.nested else None
        self.fitters[name] = [each.fitter for each in learners]
        tuning = Tuning(point, grid, grid_best, edges, nested, fitter.stats, adaptations, plans)
        return System(name, outcomes, tested, tuning)

    def _points(
        self, fitter: Fitter, learners: Sequence[Learner], grid_best: GridPoint
    ) -> tuple[GridPoint, list[GridPoint]]:
        """Return the hyperparameters for a final model, and a list of those for each fold.

        Under nested cross-validation, each fold's learner chooses within its own training clips.
        Otherwise all take `grid_best`, which scored best on the outer folds. The final model takes
        it too, unless the search is nested and the folds test on the dataset's official test split.
        """
        dataset = self.dataset
        if not self.run.settings.nested:
            if dataset.tests_on_test_split and len(fitter.grid) > 1:
                warn(
                    f"{dataset.root}: λ, τ and C were chosen on its test split, which inflates the "
                    "score. Add --nested, or give the dataset as --test too"
                )
            return grid_best, [grid_best] * len(learners)
        if dataset.tests_on_test_split and len(learners) == 1:
            # The inner folds of the training split are the ones that `train` makes, so both
            # choose the same point.
            return (point := learners[0].choose()), [point]
        choices = [each.choose(ENOUGH_TO_CHOOSE) for each in learners]
        if dataset.tests_on_test_split and len(fitter.grid) > 1:
            return self._point_leaving_out(fitter), choices
        return grid_best, choices

    def _point_leaving_out(self, fitter: Fitter) -> GridPoint:
        """Return the best hyperparameters by cross-validation within the dataset's training split.

        Each value of the `leave_out` column, such as each device, is held out in turn. If that
        gives too few folds or classes, ordinary inner folds are used.
        """
        dataset, settings = self.dataset, self.run.settings
        training = np.unique(np.concatenate([fold.train for fold in dataset.folds]))
        values = np.array(values_of(dataset, settings.leave_out or ""))[training]
        folds = [Fold(training[values != v], training[values == v]) for v in np.unique(values)]
        if len(folds) < 2 or any(len(dataset.labels[f.train].classes) < 2 for f in folds):
            testing = np.concatenate([fold.test for fold in dataset.folds])
            return Learner.of(fitter, Fold(training, testing)).choose()
        return Learner(fitter, folds).choose()

    def illustrations(self, leader: System, hide: FolderHider) -> Illustrations:
        """Return the report's figures for `leader`, the best classifier of the search.

        They are its most confident errors and, if single-label, an image of its kernel matrix.
        `hide`, which removes private folder names from text, is passed on with them.
        """
        prepared, settings = self.prepared, self.run.settings
        if not self.dataset.multi_label:
            worst = worst_mistakes(leader, self.fitters[leader.name], prepared, settings)
            return Illustrations(self._picture(leader), worst, hide)
        scores, features = [e for fold in leader.folds for e in fold], prepared.encoder.features
        mistakes = {"cv": worst_events(scores, self.dataset, features, settings), "test": []}
        if prepared.test:
            mistakes["test"] = worst_events(leader.test, prepared.test.dataset, features, settings)
        return Illustrations(None, mistakes, hide)

    def _predict_fold(self, learner: Learner, fold: Fold, point: GridPoint, outcome: Any) -> Any:
        """Return the predictions for a fold's test clips, calibrated within its training clips.

        `point` holds the hyperparameters, and `outcome` the grid search's uncalibrated result for
        them on this fold. That is computed again if it lacks decision scores, or if class weights
        have been added since. The result is an `Outcome` if single-label, or else a list of each
        clip's class probabilities over time.
        """
        fitter, examples = learner.fitter, learner.fitter.examples
        rows = examples.rows(fold)
        lacks_detail = isinstance(outcome, Outcome) and not outcome.detail
        if lacks_detail or fitter.adaptation.class_factor:
            outcome = fitter.validate(rows, [point])[point]
        classes = examples.labels[examples.usable(rows.train)].classes
        head = learner.head(point, classes, _ENOUGH_HELD_OUT)
        return examples.through_head(outcome, head, fold.test)

    def _picture(self, system: System) -> KernelPicture:
        """Return an image of a classifier's kernel matrix, for the report.

        It shows at most 1500 clips, sampled evenly through the classes, under the first fold's
        distance and the chosen hyperparameters.
        """
        assert system.tuning
        fitter, point = self.fitters[system.name][0], system.tuning.point
        labels = self.dataset.labels
        by_class = np.argsort(labels.targets, kind="stable")
        shown = np.sort(by_class[:: -(-len(labels) // _MOST_PICTURED)])
        distance = fitter.distance(self.dataset.folds[0].train, point.lam)
        mapped = fitter.examples.batch.take(shown, distance.map)
        (matrix,) = cached_matrices([distance], mapped, None, fitter.workers, fitter.store)
        kernel = exponential_kernel(matrix.take(), point.tau)
        is_learned = bool(distance.metrics)
        return KernelPicture.of(system.name, kernel, labels.names[shown], learned=is_learned)

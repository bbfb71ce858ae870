"""Train one model, on a dataset's clips, on the names of its classes, or on an index.

The command line comes here through `train`, and `SceneClassifier` through `fit_on_clips`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.datasets.folds import classes_of_one_recording
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.datasets.text.marks import EVERY_COLUMN
from acoustic_rot.errors import AcousticRotError, first_few, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.learn.outcomes import balanced_accuracy, grid_edges, mean_score
from acoustic_rot.learn.tuning import fit
from acoustic_rot.model.calibration import LEAST_CLIPS
from acoustic_rot.model.model import Model, refuse_users_file
from acoustic_rot.settings.keys import Settings, checked_settings, point_count
from acoustic_rot.workflow.evaluate.warnings import system_name, warn_of_fit, warn_of_unpredicted
from acoustic_rot.workflow.from_index import fit_on_index, index_to_train_on
from acoustic_rot.workflow.from_names import declared_classes, fit_on_names, report_names
from acoustic_rot.workflow.preparation import prepare
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.training_result import TrainingResult
from acoustic_rot.workflow.unlabelled import report_pseudo_labels


def train(
    data: Any = None,
    settings: Settings | None = None,
    *,
    classes: Any = None,
    unlabelled: Any = None,
    out: AnyPath | None = None,
) -> Model:
    """Train a model on all of a dataset, on the names of its classes, or on both.

    Where `settings` gives several values for a hyperparameter, the best is first chosen by
    cross-validation.

    Parameters
    ----------
    data : str, path-like, DataFrame or None
        The labelled dataset: a folder in any supported layout, a file that lists clips and their
        labels, or a DataFrame with the columns of such a list. With `classes` it may be None, or
        have clips of only some of the classes.
    settings : Settings, optional
        How to train. By default, `Settings()`. Unless `settings` names a preset, it is
        "pretrained" with `classes`, and otherwise "best" with `unlabelled`.
    classes : list of str, dict, str, path-like or DataFrame, optional
        The classes of a single-label model, in plain English: a list such as ``["dog", "siren"]``,
        the same as text with commas, a dict from each label to one or more descriptions of its
        sound, or a file or DataFrame with the columns `label` and `description`. The words give
        prior scores, which labelled clips correct. While a class has no such clip, the model is not
        calibrated.
    unlabelled : str, path-like, Index, or a list of these, optional
        Further recordings to learn from, without labels: folders, lists, or indexes, which are the
        stored features that `Index.build` makes. For a single-label model, an index's recordings
        are read like any others. With `multi_label`, an index must be given alone. The model then
        learns from its stored features, and `data` may be just a few examples or verdicts.
    out : str or path-like, optional
        A file to save the model to. It is checked before the work starts.

    Returns
    -------
    Model
        The trained model. Its `info` holds the chosen hyperparameters and any cross-validated
        accuracy.

    Raises
    ------
    AcousticRotError
        If the data cannot be read or trained on, or `out` cannot be written.

    See Also
    --------
    search : Compare settings by cross-validation, and write a report.
    evaluate : Score a trained model on a test set.

    Examples
    --------
    Write six noisy tones of each of two classes, in a folder for each class:

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import soundfile
    >>> from acoustic_rot import Settings, train
    >>> temporary = tempfile.TemporaryDirectory()
    >>> folder, rng = Path(temporary.name), np.random.default_rng(0)
    >>> def tone(hertz):
    ...     time = np.arange(44_100) / 44_100
    ...     return 0.3 * np.sin(2 * np.pi * hertz * time) + 0.01 * rng.normal(size=len(time))
    >>> for label, hertz in [("hum", 200), ("whistle", 3000)]:
    ...     (folder / "data" / label).mkdir(parents=True)
    ...     for take in range(6):
    ...         soundfile.write(folder / "data" / label / f"{take}.wav", tone(hertz), 44_100)

    Train with fixed hyperparameters, and label a new sound:

    >>> settings = Settings(lam=100, tau=100, C=100, cache=folder / "cache")
    >>> model = train(folder / "data", settings)
    >>> [answer.label for answer in model.predict([(tone(2900), 44_100)])]
    ['whistle']
    >>> temporary.cleanup()
    """
    outputs = [] if out is None else [Path(out)]
    for path in outputs:
        check_writable(path)
        refuse_users_file(path)
    if data is None and classes is None:
        raise AcousticRotError("train: give labelled data, or the names of the classes")
    preset = "pretrained" if classes is not None else "best" if unlabelled is not None else None
    with Run(checked_settings(settings, preset=preset), outputs) as run:
        if data is None:
            result = fit_on_names(run, declared_classes(run, classes), run.collect(unlabelled))
        elif classes is None and (index := index_to_train_on(run.settings, unlabelled)) is not None:
            result = fit_on_index(run, data, index)
        else:
            # Every column is kept, so that `evaluate --by` can say which values were trained on.
            dataset = run.read(data, "development", by=(EVERY_COLUMN,))
            declared = None if classes is None else declared_classes(run, classes, dataset)
            result = fit_on_clips(run, dataset, run.collect(unlabelled), declared)
        model = result.to_model(run.settings)
        for path in outputs:
            model.save(path)
    return model


def fit_on_clips(
    run: Run, dataset: Dataset, unlabelled: Sequence[Clip], declared: Descriptions | None = None
) -> TrainingResult:
    """Train a classifier on a dataset and any `unlabelled` clips, and warn of its weaknesses.

    Hyperparameters with several values are chosen by cross-validation. The result holds the
    classifier and all else that is needed to save it as a model. If the exact kernel would not fit,
    `run.settings` is changed to use a Nyström approximation. `declared` holds the descriptions of
    any classes that the user named.
    """
    is_search = point_count(run.settings) > 1
    prepared = prepare(
        run, dataset, unlabelled=unlabelled, declared=declared, needs_folds=is_search
    )
    settings, dataset = run.settings, prepared.training.dataset
    classifier, kept, fitter, outcomes = fit(
        prepared.training, settings, run.workers, run.store, prepared.unlabelled
    )
    names = report_names(prepared.training.names, classifier.scorer.prior, prepared.training.labels)
    if not (classifier.head.curve or (names and names["without_clips"])):
        warn(
            f"{dataset.root}: there are too few clips to calibrate, so the model gives labels and "
            f"scores, but no probabilities. Those need {LEAST_CLIPS} clips, "
            "and two recordings of a class"
        )
    elif (
        classifier.head.curve
        and not is_search
        and (lone := classes_of_one_recording(dataset.clips))
    ):
        warn(
            f"{dataset.root}: classes with only one recording may get overconfident "
            f"probabilities: {first_few(lone)}. Add other recordings of them"
        )
    point = classifier.point
    name = system_name(point.regularizer, settings)
    warn_of_fit(name, fitter.stats, point, grid_edges(point, fitter.grid))
    if settings.multi_label:
        outcomes = []  # They are outcomes of windows, which have no accuracy.
    # With class weights, the outcomes date from before the weighting and would mislead.
    if settings.class_weight == "none":
        warn_of_unpredicted(name, outcomes, settings.class_weight)
    others = [prepared.unlabelled.rows.dataset] if prepared.unlabelled else []
    pseudo_labels = fitter.training_rows(prepared.training.everything).summary() if others else None
    if pseudo_labels:
        report_pseudo_labels([pseudo_labels], name)
    info = {
        "cv_accuracy": mean_score(outcomes) if outcomes else None,
        "cv_balanced_accuracy": balanced_accuracy(outcomes) if outcomes else None,
        "unconverged": sum(fitter.stats.unconverged.values()),
        "unlabelled": pseudo_labels,
        "adaptation": fitter.adaptation._asdict(),
        "names": names,
    }
    clips, record = list(map(prepared.clip, kept.tolist())), prepared.record()
    datasets = [dataset, *others]
    inputs = prepared.encoder, prepared.bands, prepared.conditions, prepared.windows
    return TrainingResult(
        classifier, clips, datasets, prepared.skipped, record, info, *inputs, prepared.class_bands
    )

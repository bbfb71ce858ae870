"""Scoring a saved model on a test set, by the same steps as `search --test`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.attributes import required_values
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.held_out import (
    apart_from_training,
    warn_of_doubtful_labels,
    why_unscorable,
)
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.encoders.batch import Batch
from acoustic_rot.encoders.conditions import warn_of_cut_classes
from acoustic_rot.encoders.duplicates import fingerprints
from acoustic_rot.errors import AcousticRotError, noted_warnings, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.fitting import SolveStatistics
from acoustic_rot.learn.tuning import answer_test_set
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.model import Model, parts_of
from acoustic_rot.report.files import output_paths, write_outputs
from acoustic_rot.report.page import Illustrations
from acoustic_rot.report.pictures.excerpts import DrawnExcerpt
from acoustic_rot.report.results import System, Tuning, describe_dataset, describe_results
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings.keys import (
    EVALUATION_KEYS,
    Settings,
    checked_settings,
    columns_to_score_by,
    differences_from_preset,
    given_network,
    is_given,
    recorded_settings,
)
from acoustic_rot.util.arrays import Floats
from acoustic_rot.workflow.evaluate.earlier_models import record_from_names, training_digest
from acoustic_rot.workflow.evaluate.mistakes import misclassified, surest_mistakes, worst_events
from acoustic_rot.workflow.evaluate.warnings import (
    system_name,
    warn_of_fit,
    warn_of_flattering_labels,
)
from acoustic_rot.workflow.explain import data_folders, find_training_clip, unaugmented_rows
from acoustic_rot.workflow.preparation import (
    held_out_examples,
    names_and_traits,
    screen_clips,
    usable_clips,
)
from acoustic_rot.workflow.repeat import describe_inputs, folder_hider
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.unlabelled import warn_of_transduction

# These settings were specific to the training run, so an evaluation does not inherit them.
_NOT_INHERITED = "baseline", "by", "skip_bad", "split", "leave_out"


def evaluate(
    model: Model | AnyPath,
    data: Any,
    settings: Settings | None = None,
    *,
    out: AnyPath | None = None,
) -> dict[str, Any]:
    """Score a trained model on labelled clips or annotated recordings.

    The scores are those that ``search(..., test=data)`` gives for the same model. Clips that the
    model was trained on are left out, with a warning.

    Parameters
    ----------
    model : Model, str or path
        A trained model, or the path of its file.
    data : str, path or pandas.DataFrame
        The test set: a folder, a file that lists recordings and labels, or a DataFrame with the
        columns of such a list. See docs/data.md.
    settings : Settings, optional
        How to read and score `data`, such as ``Settings(by="city")``. Whatever is not set is as in
        training, except that `by` and `skip_bad` are not inherited. Settings that would change the
        model are ignored. If `model` is a path, `embed` is passed to `Model.load`.
    out : str or path, optional
        A folder in which to write results.json, report.html, tables and predictions. By default,
        they are not written.

    Returns
    -------
    dict
        The contents of results.json, which docs/formats.md specifies. "systems" lists one system.
        Its `test_` fields hold the predictions and scores, such as "test_accuracy" from 0 to 1, and
        its `cv_` fields are None.

    Raises
    ------
    AcousticRotError
        If the model or the data cannot be read, none of the labels is a class of the model, no
        labelled clip remains, or the results cannot be written.

    See Also
    --------
    Model.predict : Label clips without scoring them.
    compare : Test the differences between several evaluations.

    Examples
    --------
    Train on noisy tones of two pitches, and score the model on new ones.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import soundfile
    >>> import acoustic_rot as ar
    >>> rng, time = np.random.default_rng(0), np.arange(44100) / 44100
    >>> def write_tones(folder):
    ...     for label, hertz in {"low": 300, "high": 3000}.items():
    ...         (folder / label).mkdir(parents=True)
    ...         for take in range(8):
    ...             samples = 0.3 * np.sin(2 * np.pi * hertz * time) + rng.normal(0, 0.02, 44100)
    ...             name = f"{folder.name}-{label}{take}.wav"
    ...             soundfile.write(folder / label / name, samples, 44100)
    ...     return folder
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     settings = ar.Settings(lam=100, tau=100, C=100, cache=folder)
    ...     model = ar.train(write_tones(Path(folder, "old")), settings)
    ...     results = ar.evaluate(model, write_tones(Path(folder, "new")), settings)
    >>> results["systems"][0]["test_accuracy"]
    1.0
    """
    settings = checked_settings(settings)
    given = {key: getattr(settings, key) for key in EVALUATION_KEYS if is_given(settings, key)}
    return evaluate_with_command(model, data, given, given_network(settings), out)


def evaluate_with_command(
    model: Model | AnyPath,
    data: Any,
    given: Mapping[str, Any],
    embed: Any,
    out: AnyPath | None,
    command: str | None = None,
) -> dict[str, Any]:
    """Score a trained model on the labelled test set `data`, and return the results.json dict.

    `given` holds the settings, by name, that override those of training. `embed` supplies the
    model's pretrained network, if `model` is a path. The results and a report are written to the
    folder `out`, unless it is None. `command` is a command line to record in them.
    """
    if not isinstance(model, Model | str | PathLike):
        raise AcousticRotError(f"model: give a Model or its path, not a {type(model).__name__}")
    path = None if isinstance(model, Model) else Path(model)
    model = model if isinstance(model, Model) else Model.load(model, embed=embed)
    settings, parts = _settings_for(model, given, path), parts_of(model)
    parts = replace(parts, encoder=parts.encoder.with_features(logmel=settings.logmel))
    point, outputs = parts.classifier.point, []
    name = system_name(point.regularizer, settings)
    if out is not None:
        check_writable(Path(out, "results.json"))
        outputs = output_paths(Path(out), [name], ["test"])
    with noted_warnings() as notes, Run(settings, outputs) as run:
        run.refuse_outputs_among([path])
        test = _read(run, data, model.classes, given.get("layout"))
        screened, skipped = screen_clips(run, test.clips, parts.encoder.features, parts.bands)
        if screened.note:
            warn(f"{test.root}: {screened.note}")
        test = usable_clips(test, screened, 0, settings)
        examples, stats = _held_out(run, test, parts, model.info), SolveStatistics()
        answers = answer_test_set(parts.classifier, examples, run.workers, stats)
        warn_of_fit(name, stats, point, [])

        system = System(name, [], answers, Tuning(point, {}, point, [], None, stats, []))
        test, recorded = examples.dataset, recorded_settings(settings)
        described = {"dataset": None, "test": describe_dataset(test)}
        results = describe_results(
            [system], model.classes, None, test, parts.training, recorded, skipped, notes, described
        )
        results["synthetic"] |= bool(model.info.get("synthetic"))
        results |= {"unlabelled": None, "model": _describe_model(model, path), "command": command}
        results["inputs"] = path and describe_inputs(Path(out or ""), model=path, test=data)
        if out is not None:
            places = data_folders(parts, *filter(None, [path, test.root, test.folder()]))
            mistakes = {"cv": [], "test": _mistakes(answers, examples, parts, settings, places)}
            hide = folder_hider([test], skipped, settings, [out, data, path, embed])
            write_outputs(Path(out), results, Illustrations(None, mistakes, hide))
    return results


def _settings_for(model: Model, given: Mapping[str, Any], path: Path | None) -> Settings:
    """Return the settings for evaluating a model: those of its training, overridden by `given`.

    Those that concerned only the training run, such as `leave_out`, are reset. `path` names the
    model's file in error messages.
    """
    if model.multi_label and "segment" in given:
        raise AcousticRotError("segment: a multi-label model has fixed windows. Leave this out")
    try:
        trained = differences_from_preset(model.info["settings"]) | dict.fromkeys(_NOT_INHERITED)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise AcousticRotError(
            f"{path or 'model'}: its record of settings is damaged ({error}); train it again"
        ) from error
    logmel = parts_of(model).encoder.features.logmel
    return Settings(**trained | {"logmel": logmel, **given, "multi_label": model.multi_label})


def _read(run: Run, data: Any, classes: list[str], layout: str | None) -> Dataset:
    """Read the test set at a path or in a DataFrame, for a model of these `classes`.

    Raise an error if its labels allow no score, or if it lacks a metadata column by which accuracy
    is to be broken down. `layout` is the dataset format that the user named, or None.
    """
    by = columns_to_score_by(run.settings)
    test = run.read(data, "evaluation", classes, by=by)
    cause = why_unscorable(test, classes, layout)
    if cause or not len(test.labels.classes):
        raise AcousticRotError(
            f"{test.root}: the test set cannot be scored, since {cause or 'it has no labels'}. "
            f"To have it labelled, use `{'detect' if test.multi_label else 'predict'}`"
        )
    for column in by:
        required_values(test, column, "--by")
    return test


def _held_out(run: Run, test: Dataset, parts: ModelParts, info: Mapping[str, Any]) -> Examples:
    """Return the features and labels of those test clips that the model was not trained on.

    Warn of doubtful labels, and of audio unlike that of training. `info` is the model's metadata.
    """
    classifier, encoder = parts.classifier, parts.encoder
    record = parts.training or record_from_names(parts, test, run.threads)
    test = apart_from_training(test, record)
    warn_of_transduction(test, len(record.learned_without_labels(test.clips)))
    if not parts.training and ("index" in info or run.settings.landmarks):
        warn(
            f"{test.root}: this model is from an earlier release, and keeps only some of its "
            "training clips. Any others in the test set may inflate the score; train it again"
        )
    warn_of_doubtful_labels(test, parts.classes)
    if test.multi_label:
        warn_of_flattering_labels(test, has_test=False)
    trained = fingerprints(classifier.clips)
    if info.get("unlabelled") or "index" in info:
        trained = trained[np.array(parts.labels) != ""]

    def mapped_fingerprints(batch: Batch) -> Floats:
        return fingerprints(classifier.distance.map(batch))

    examples = held_out_examples(run, test, encoder, parts.windows, trained, mapped_fingerprints)
    names, traits = names_and_traits(examples)
    if parts.conditions:
        parts.conditions.warn_of_outliers(names, traits, levelled=encoder.features.levelled)
    warn_of_cut_classes(names, traits, parts.class_bands)
    return examples


def _describe_model(model: Model, path: Path | None) -> dict[str, Any]:
    """Return the description of an evaluated model for results.json.

    Its keys are "name" (of the file `path`, or None), "release" (of this package), "clips" (the
    number trained on), "trained_on" (a digest of them), "seed" and "unlabelled" (any counts of
    pseudo-labels).
    """
    parts = parts_of(model)
    digest = parts.training.digest if parts.training else training_digest(parts, model.info)
    return {
        "name": path and path.name,
        "release": model.info.get("acoustic_rot"),
        "clips": model.info.get("clips"),
        "trained_on": digest,
        "seed": model.info["settings"]["seed"],
        "unlabelled": model.info.get("unlabelled"),
    }


def _mistakes(
    answers: Any, examples: Examples, parts: ModelParts, settings: Settings, places: Sequence[Path]
) -> list[Any]:
    """Return the worst errors among a model's `answers` on the test `examples`, for the report.

    They are false alarms and misses if the model is multi-label. Otherwise they are misclassified
    clips, each with a similar training clip, whose audio is looked for in the folders `places`.
    """
    features = parts.encoder.features
    if parts.windows:
        return worst_events(answers, examples.dataset, features, settings)
    lookalike = partial(_nearest_training_clip, examples, parts, places)
    errors = misclassified(answers, examples, examples.everything.train, lookalike)
    return surest_mistakes(errors, features, settings)


def _nearest_training_clip(
    examples: Examples, parts: ModelParts, places: Sequence[Path], row: int, label: str
) -> Clip | DrawnExcerpt:
    """Return the model's training clip of class `label` that is nearest to test example `row`.

    If its audio is not found in the folders `places` or where it was trained, the result is a
    placeholder with only its name and label.
    """
    alike = np.array([at for at in unaugmented_rows(parts).tolist() if parts.labels[at] == label])
    if not len(alike):  # This happens if there are fewer landmarks than classes.
        return DrawnExcerpt.of("none is kept", label, None, None)
    distance = parts.classifier.distance
    own = examples.batch.take(np.array([row]), distance.map)
    at = alike[distance.between(own, parts.classifier.clips[alike], Workers(1)).values.argmin()]
    if not (found := find_training_clip(parts, at, places)):
        return DrawnExcerpt.of(parts.files[at], label, None, None)
    name, source = parts.files[at], found[0]
    return Clip(name.partition("#t=")[0] if source.span else name, source, (label,))

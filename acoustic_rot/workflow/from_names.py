"""Train a model from the names of its classes without labels, and report what the names did."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.class_names import look_alike_warnings
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.descriptions import Descriptions, read_classes, table_of_classes
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.batch import Batch, Vectors
from acoustic_rot.errors import AcousticRotError, BadFile, first_few, inform, warn
from acoustic_rot.features.settings import CONTEXT_SECONDS
from acoustic_rot.kernels.distance import Distance
from acoustic_rot.kernels.metric import Metric
from acoustic_rot.learn.fitting import Adaptation, Fitter
from acoustic_rot.learn.names import USUAL_SHARPNESS, ClassNames
from acoustic_rot.learn.unlabelled import Unlabelled
from acoustic_rot.model.classifier import Classifier, GridPoint
from acoustic_rot.model.heads import SingleLabelHead
from acoustic_rot.model.prior import EMBEDDING, NamePrior
from acoustic_rot.model.scorer import KernelScorer
from acoustic_rot.settings.keys import Settings, lam_grid, point_count
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.workflow.preparation import class_names, encoder_of, prepare, screen_clips
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.training_result import TrainingResult
from acoustic_rot.workflow.unlabelled import report_pseudo_labels, unlabelled_dataset

# Unlabelled recordings whose median length is over this many seconds are cut into clips.
_LONGEST_CLIP_SECONDS = 45
# Below this share of the usual inverse temperature, the names hardly predict the labels.
_POOR_FIT = 0.2
_NO_LABELS = Dataset(Path("classes"), "files", ())


def declared_classes(run: Run, classes: Any, dataset: Dataset | None = None) -> Descriptions:
    """Return the descriptions of the classes that the user named, or raise if they cannot be used.

    `classes` is as for `train`, and `dataset` holds any labelled clips.
    """
    settings, labelled = run.settings, (dataset or _NO_LABELS).labels.classes.tolist()
    if settings.multi_label:
        raise AcousticRotError(
            "classes: names give only a single-label model. To detect sounds from words, use "
            "`index --preset pretrained` and `find --text`"
        )
    if EMBEDDING not in settings.streams or settings.loss != "squared":
        raise AcousticRotError(
            "classes: names need the network and the classifier of the preset pretrained. Leave "
            "out any other preset, streams or loss"
        )
    run.refuse_outputs_among([table_of_classes(classes)])
    declared = read_classes(classes, settings.encoding)
    if len(everything := {*declared, *labelled}) < 2:
        raise AcousticRotError(
            f"classes: a classifier needs two or more classes, but there is only "
            f'{first_few(everything)}. Put commas between their names, as in "dog,siren"'
        )
    if everything > set(labelled) and point_count(settings) > 1:
        raise AcousticRotError("classes: choosing λ, τ and C needs labelled clips of every class")
    for sentence in look_alike_warnings(declared, known=labelled):
        warn(f"classes: {sentence}")
    if dataset and (others := everything - declared.keys()):
        inform(f"{dataset.root}: its other classes are learned too: {first_few(others)}")
    return declared


def fit_on_names(run: Run, declared: Descriptions, unlabelled: Sequence[Clip]) -> TrainingResult:
    """Return a classifier of the `declared` classes that no labelled clip has trained.

    It also learns from pseudo-labels for the `unlabelled` clips, if those hold most of the classes.
    """
    encoder, skipped = encoder_of(run), list[BadFile]()
    names = class_names(run, encoder, declared, _NO_LABELS.labels)
    assert names
    if unlabelled:
        screened, skipped = screen_clips(run, unlabelled, encoder.features)
        usable, segment = list(screened.good.values()), run.settings.segment
        if statistics.median(each.seconds for each in usable) > _LONGEST_CLIP_SECONDS:
            segment = segment or CONTEXT_SECONDS / encoder.features.network_speed
        dataset = unlabelled_dataset(usable, [], segment, None, run.settings.seed)
        if result := _self_trained(run, names, dataset):
            return result._replace(skipped=skipped)
    classifier, record = from_names_alone(run.settings, names), TrainingRecord.of(_NO_LABELS)
    info = {"unlabelled": None, "adaptation": Adaptation({EMBEDDING: 1.0}, False, 0.0)._asdict()}
    info["names"] = report_names(names, classifier.scorer.prior, _NO_LABELS.labels)
    inputs = encoder, encoder.features.bands, None, None
    return TrainingResult(classifier, [], [_NO_LABELS], skipped, record, info, *inputs, {})


def report_names(
    names: ClassNames | None, prior: NamePrior | None, labels: Labels
) -> dict[str, Any] | None:
    """Warn of classes that no label has checked, and return the entry "names" of `Model.info`.

    `prior` is the trained classifier's, and `labels` are those of its labelled clips. The result is
    None if the classifier has no prior.
    """
    if not (names and prior):
        return None
    advice = "To choose clips to label, use `suggest`. To measure the model, use `evaluate`"
    if not len(labels.classes):
        warn(
            "classes: no labelled clip has checked this model, so it gives labels and scores, but "
            f"no probabilities. Any sound gets one of its classes, even if none fits. {advice}"
        )
    elif unchecked := names.without_clips(labels):
        warn(
            f"classes: no labelled clip has checked {first_few(unchecked)}, so the model gives "
            f"labels and scores, but no probabilities. {advice}"
        )
    if names.without_clips(labels) and prior.sharpness < _POOR_FIT * USUAL_SHARPNESS:
        warn(
            "classes: the names hardly predict the labelled clips, so a class without clips will "
            "seldom be given. Describe each sound in plain English"
        )
    return {
        "descriptions": {label: list(own) for label, own in sorted(names.descriptions.items())},
        "without_clips": names.without_clips(labels),
        "sharpness": prior.sharpness,
        "weight": prior.weight,
    }


def _self_trained(run: Run, names: ClassNames, dataset: Dataset) -> TrainingResult | None:
    """Train on pseudo-labels for the unlabelled `dataset`, or return None if it gets none."""
    prepared = prepare(run, dataset, declared=names.descriptions)
    # The clips are also the examples, none of which has a label to train on.
    pool, settings = prepared.training, run.settings
    others = Unlabelled(pool, pool)
    fitter = Fitter.of(pool, settings.regularizer[0], settings, run.workers, run.store, others)
    fitter = fitter.under(copies=0.0).with_pseudo_labels(pool.everything)
    rows = fitter.training_rows(pool.everything)
    report_pseudo_labels([rows.summary()], settings.preset)
    if not len(rows.train):
        return None
    classifier, kept = fitter.fit(fitter.grid[0])
    info = {
        "unconverged": sum(fitter.stats.unconverged.values()),
        "unlabelled": rows.summary(),
        "adaptation": fitter.adaptation._asdict(),
        "names": report_names(names, classifier.scorer.prior, _NO_LABELS.labels),
    }
    clips = [pool.clip(row - len(pool.batch)) for row in kept.tolist()]
    record = TrainingRecord.of(_NO_LABELS, pool.dataset.clips)
    inputs = prepared.encoder, prepared.bands, prepared.conditions, None
    return TrainingResult(
        classifier, clips, [_NO_LABELS, pool.dataset], [], record, info, *inputs, {}
    )


def from_names_alone(settings: Settings, names: ClassNames) -> Classifier:
    """Return a classifier that has the names' prior scores, and no support vector."""
    labels = _NO_LABELS.labels
    prior, classes = names.prior(np.empty(0), labels, 0), names.classes_beside(labels)
    regularizer = settings.regularizer[0]
    point = GridPoint(regularizer, *lam_grid(settings, regularizer), *settings.tau, *settings.C)
    # With no clips to learn a metric from, a clip is placed by its similarity to each name.
    metric = Metric(prior.centre, prior.vectors.T, np.ones(len(prior.centre)))
    solver = Solver.of(regularizer, point.lam, settings.method)
    distance = Distance(solver, {EMBEDDING: 1.0}, {EMBEDDING: metric})
    clips = Batch({EMBEDDING: Vectors.of_points(np.empty((0, len(classes))))})
    nothing = KernelScorer.one_vs_rest(classes[:0], np.empty((0, 0)), np.empty(0))
    return Classifier(point, distance, clips, nothing.with_prior(classes, prior), SingleLabelHead())

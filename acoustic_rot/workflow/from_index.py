"""Train a multi-label detector on an index, from examples and verdicts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.screening import content_of
from acoustic_rot.errors import AcousticRotError, first_few, inform, warn
from acoustic_rot.index.attribution import Attribution
from acoustic_rot.index.labelling import IndexLabels, LabelledWindows
from acoustic_rot.index.storage import StoredIndex, is_index
from acoustic_rot.index.training import TrainingSet
from acoustic_rot.learn.fitting import Adaptation
from acoustic_rot.learn.windows import window_clip
from acoustic_rot.settings.keys import Settings, given_network, is_given
from acoustic_rot.workflow.by_example import label_windows, read_examples
from acoustic_rot.workflow.index import Index, stored_of
from acoustic_rot.workflow.indexing import require_same_settings
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.training_result import TrainingResult

# With fewer positive or negative windows than this, a class's probabilities are mostly the prior's.
_ENOUGH_WINDOWS = 5
# The settings that have no effect, since an index fixes its distance and its kind of classifier.
_FIXED = "regularizer lam tau C landmarks class_weight folds streams shrinkage".split()  # noqa: SIM905


def index_to_train_on(settings: Settings, unlabelled: Any) -> StoredIndex | None:
    """Return the search index that `unlabelled` names, opened, if the settings are multi-label.

    The result is None if they are single-label, or if `unlabelled`, a path, `Index` or list of
    those, has no index. For multi-label training, an index together with other inputs is an error.
    """
    given = unlabelled if isinstance(unlabelled, list | tuple) else [unlabelled]
    if not (settings.multi_label and any(map(is_index, given))):
        return None
    if len(given) > 1:
        raise AcousticRotError(
            "unlabelled: under --multi-label an index must stand alone. Add the other recordings "
            "to it, with `acoustic-rot index`"
        )
    (own,) = given
    return (
        stored_of(own)
        if isinstance(own, Index)
        else StoredIndex(Path(own), given_network(settings))
    )


def fit_on_index(run: Run, data: Any, index: StoredIndex) -> TrainingResult:
    """Train a calibrated multi-label detector on labelled examples, in a search index's embedding.

    `data` is a path or DataFrame of example clips, annotations, or yes/no verdicts on search
    results. Unlabelled windows of the index serve as weak negatives. The result holds the
    classifier and all else that is needed to save it as a model.
    """
    space = index.space_with_network
    require_same_settings(index, run.settings)
    if ignored := first_few((key for key in _FIXED if is_given(run.settings, key)), len(_FIXED)):
        warn(f"{index.folder}: the index fixes these settings, so they are ignored: {ignored}")
    if not space.encoder.features.levelled:
        warn(
            f"{index.folder}: an earlier release began this index, so its models find far less in "
            "recordings of another gain or sample rate. To avoid that, build a new index"
        )
    dataset = read_examples(run, data)
    labels = label_windows(run, index, Attribution(index), dataset)
    classifier, kept = TrainingSet.of(index, labels, run.threads, run.settings.seed).detector()
    _warn_of_few(labels, dataset)
    inform(
        "no score is given, since chosen examples and verdicts on hits are no random sample. The "
        "probabilities allow for that, and stay low for calls unlike those that you confirmed"
    )
    info = {
        "unlabelled": None,
        "adaptation": Adaptation(dict(space.distance.weights), False, 0.0)._asdict(),
        "index": {"windows": len(index), "judged": len(labels.windows)},
    }
    clips, record = _as_clips(kept, labels, index), _record(dataset, labels, index)
    datasets = [dataset, Dataset(index.folder, "files", tuple(clips))]
    inputs = space.encoder, space.bands, space.conditions, space.windows
    return TrainingResult(classifier, clips, datasets, labels.skipped, record, info, *inputs, {})


def _record(dataset: Dataset, labels: IndexLabels, index: StoredIndex) -> TrainingRecord:
    """Return digests of a detector's training audio, by which overlap with a test set is found.

    The dataset's labelled clips count as labelled, and all the recordings of the index as
    unlabelled. `labels` says which of those clips lie outside the index.
    """
    features = index.space.encoder.features
    indexed = [
        clip._replace(content=content_of(clip.source, features, recording.content))
        for clip, recording in zip(index.clips(), index.recordings, strict=True)
    ]
    outside = [clip for clip in labels.outside.values() if clip.path]
    labelled = [c._replace(content=c.content or content_of(c.source, features)) for c in outside]
    for clip, at in labels.present:
        if clip.labels is not None:
            labelled.append(clip._replace(content=indexed[at].content))
    return TrainingRecord.of(replace(dataset, clips=tuple(labelled)), indexed)


def _warn_of_few(labels: IndexLabels, dataset: Dataset) -> None:
    """Warn of the classes that have too few positive or negative windows to be calibrated."""
    windows = labels.windows
    yes, no = windows.weights @ windows.yes, windows.weights @ (windows.known & ~windows.yes)
    if few := labels.classes[(yes < _ENOUGH_WINDOWS) | (no < _ENOUGH_WINDOWS)].tolist():
        warn(
            f"{dataset.root}: the probabilities and thresholds of {first_few(few)} are rough "
            f"guesses, since fewer than {_ENOUGH_WINDOWS} windows have a yes, or fewer than that "
            "a no. Judge more hits with `acoustic-rot review`"
        )


def _as_clips(windows: LabelledWindows, labels: IndexLabels, index: StoredIndex) -> list[Clip]:
    """Return each window as a clip: an interval of its recording, labelled with the classes in it.

    The recording is looked up in `labels` if it lies outside the index, and otherwise in `index`.
    """
    speed = index.space.encoder.features.speed
    rows = zip(windows.owners.tolist(), windows.records["bounds"], windows.yes, strict=True)
    return [
        window_clip(labels.outside.get(at) or index.clip(at), bounds, labels.classes[yes], speed)
        for at, bounds, yes in rows
    ]

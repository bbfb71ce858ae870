"""The labels of whole files, or of stretches, under a model of several labels."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from acoustic_rot.classify.prediction import Prediction, with_calibration
from acoustic_rot.classify.timeline import Timeline
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import BadFileError
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.model.predict import Predictor
from acoustic_rot.model.scan import Scanner
from acoustic_rot.runtime.progress import progress
from acoustic_rot.util.arrays import Floats


def timelines(predictor: Predictor, clips: Sequence[Clip]) -> Iterator[tuple[Clip, Timeline]]:
    """Of the usable clips, in order."""
    assert predictor.model.windows
    usable, traits = predictor.usable(clips, any_length=True), {}
    scanner = Scanner(predictor, predictor.model.windows)
    with progress("labelling", len(usable)) as advance:
        for scan in scanner.scan(usable, lambda clip, seconds: None):
            if not (scan.timeline and scan.traits):
                raise BadFileError([scan.bad] if scan.bad else [])
            traits[scan.clip.file] = scan.traits
            advance(1)
            yield scan.clip, scan.timeline
    predictor.warn_of(list(traits), list(traits.values()))
    warn_unconverged(*scanner.solves, str(predictor.model.classifier.solver))


def tag(predictor: Predictor, clips: Sequence[Clip], window: float | None) -> Iterator[Prediction]:
    """A class's probability is its highest at any time, so the labels are those of the events."""
    for clip, timeline in timelines(predictor, clips):
        if window is None:
            yield _prediction(predictor, clip, timeline.values.max(axis=0))
            continue
        first, last = timeline.edges[[0, -1]].tolist()
        starts = first + window * np.arange(max(1, int((last - first) / window + 0.5)))
        for start, end in pairwise([*starts.round(9).tolist(), last]):
            peaks = timeline.values[timeline.steps_in(start, end)].max(axis=0)
            yield _prediction(predictor, clip, peaks)._replace(start=start, end=end)


def _prediction(predictor: Predictor, clip: Clip, peaks: Floats) -> Prediction:
    classes, presence = predictor.model.classes, predictor.model.classifier.presence
    assert presence
    order = np.argsort(-peaks, kind="stable")
    probabilities = {classes[column]: float(peaks[column]) for column in order}
    labels = [classes[column] for column in order if peaks[column] >= presence.thresholds[column]]
    prediction = Prediction(clip.file, ",".join(labels), dict(probabilities))
    return with_calibration(prediction, probabilities, None, labels)

"""The results that a model gives to users: predictions for clips, and events in recordings."""

from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.audio.source import Span
from acoustic_rot.errors import warn
from acoustic_rot.model.heads import Answer
from acoustic_rot.util.arrays import Floats

# The label of a clip that `reject` turns down.
UNKNOWN = "unknown"
UNCALIBRATED = (
    "this model has no probabilities and no familiarity (a score for novelty), since it was "
    "trained on too few clips, on only the name of some class, or by acoustic-rot 0.1. It must be "
    "retrained for them, with labelled clips of every class"
)


class _PredictionFields(NamedTuple):
    """The five values that a `Prediction` unpacks into. Only a subclass can hold more."""

    file: str
    label: str
    scores: dict[str, float]
    start: float | None = None
    end: float | None = None


class Prediction(_PredictionFields):
    """The label that `Model.predict` gives to a recording, or to one segment of it.

    It is a named tuple of the five attributes below. `labels`, `probabilities` and `familiarity`
    are further properties, which are not unpacked or compared.

    Attributes
    ----------
    file : str
        The recording's path, or its name in the list that it came from. Samples in memory are named
        by their position, as in "samples 0".
    label : str
        The predicted class, or "unknown" if the clip was rejected. A multi-label model gives its
        `labels` joined by commas, which is empty if no class is present.
    scores : dict of str to float
        Every class's score from 0 to 1, best first. A single-label model's scores rank the classes,
        but are not probabilities. A multi-label model's are its probabilities.
    start, end : float or None
        The interval that was labelled, in seconds. Both are None unless `window` was given, or the
        input lists intervals of recordings.

    Examples
    --------
    `Model` shows how to get predictions. This one is made by hand:

    >>> prediction = Prediction("dawn.wav", "forest", {"forest": 0.8, "park": 0.4})
    >>> file, label, scores, start, end = prediction
    >>> label, start
    ('forest', None)
    >>> prediction.labels
    ['forest']
    """

    _calibrated: tuple[dict[str, float], float | None] | None = None
    _labels: list[str] | None = None

    def _replace(self, **changes: Any) -> "Prediction":  # type: ignore[override]
        """Return a copy with some fields changed, which keeps the probabilities and familiarity."""
        changed = Prediction(**self._asdict() | changes)
        changed._calibrated = self._calibrated
        changed._labels = None if "label" in changes else self._labels
        return changed

    @property
    def labels(self) -> list[str]:
        """The predicted classes, as a list of str.

        A single-label model gives just `label`. A multi-label model gives the classes that reach
        their thresholds, most probable first, and these may be none.
        """
        return [self.label] if self._labels is None else list(self._labels)

    @property
    def probabilities(self) -> dict[str, float] | None:
        """Every class's calibrated probability, highest first, as a dict of str to float.

        A single-label model's sum to 1, and a multi-label model's need not. If the model is not
        calibrated, this warns and is None.
        """
        if self._calibrated is None:
            warn(UNCALIBRATED)
        return self._calibrated[0] if self._calibrated else None

    @property
    def familiarity(self) -> float | None:
        """The share of held-out clips that were less like the training data than this clip is.

        It is a float from 0 to 1, and a value near 0 suggests a sound of no known class. It is None
        for a multi-label model. If the model is not calibrated, this warns and is None.
        """
        if self._calibrated is None:
            warn(UNCALIBRATED)
        return self._calibrated[1] if self._calibrated else None


def prediction_of(
    answer: Answer, classes: list[str], file: str, span: Span | None, reject: float | None
) -> Prediction:
    """Return a `Prediction` for `file` from a model's `answer`, with class indices turned to names.

    `span` gives its start and end in seconds, or is None for no times. Its label is "unknown" if
    its familiarity, a rank from 0 to 1 of its likeness to the training data, is below `reject`.
    """

    def ranked(values: Floats) -> dict[str, float]:
        """Return the values by class, highest first. Predicted classes win ties."""
        is_other = ~np.isin(np.arange(len(classes)), answer.columns)
        return {classes[k]: float(values[k]) for k in np.lexsort([is_other, -values])}

    labels = [classes[column] for column in answer.columns]
    if reject and answer.familiarity is not None and answer.familiarity < reject:
        labels = [UNKNOWN]
    prediction = Prediction(file, ",".join(labels), ranked(answer.scores), *span or ())
    prediction._labels = labels
    if answer.probabilities is not None:
        prediction._calibrated = ranked(answer.probabilities), answer.familiarity
    return prediction


class Event(NamedTuple):
    """A sound that `Model.detect` found in a recording, as a named tuple.

    Attributes
    ----------
    file : str
        The recording, named as in `Prediction`.
    start, end : float
        The event's onset and offset, in seconds from the start of the file.
    label : str
        Its class.
    probability : float
        The highest probability that the class reaches during the event.

    Examples
    --------
    `Model` shows how to detect events. This one is made by hand:

    >>> event = Event("dawn.wav", 12.5, 14.0, "owl", 0.93)
    >>> event.label, event.end - event.start
    ('owl', 1.5)
    """

    file: str
    start: float
    end: float
    label: str
    probability: float

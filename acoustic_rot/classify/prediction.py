"""What a model says of a clip."""

from typing import Any, NamedTuple

from acoustic_rot.errors import warn

UNKNOWN = "unknown"
UNCALIBRATED = (
    "this model has no probabilities and no familiarity, since it was trained by acoustic-rot 0.1 "
    "or on too few clips. It must be retrained for them"
)


class _Fields(NamedTuple):
    file: str
    label: str
    scores: dict[str, float]
    start: float | None = None
    end: float | None = None


class Prediction(_Fields):
    """The label of a file, or of the stretch from `start` to `end` seconds.

    It unpacks into those five values. `scores` holds every class, best first. Scores rank the
    classes; they are not probabilities. Under several labels, `label` joins `labels` with commas.
    """

    _calibrated: tuple[dict[str, float], float | None] | None = None
    _labels: list[str] | None = None

    def _replace(self, **changes: Any) -> "Prediction":  # type: ignore[override]
        changed = Prediction(**self._asdict() | changes)
        changed._calibrated = self._calibrated
        changed._labels = None if "label" in changes else self._labels
        return changed

    @property
    def labels(self) -> list[str]:
        """Under several labels, the classes over their thresholds, which may be none."""
        return [self.label] if self._labels is None else list(self._labels)

    @property
    def probabilities(self) -> dict[str, float] | None:
        """Every class's, highest first. None, with a warning, if the model is not calibrated."""
        if self._calibrated is None:
            warn(UNCALIBRATED)
        return self._calibrated[0] if self._calibrated else None

    @property
    def familiarity(self) -> float | None:
        """The share of held-out training clips that looked less familiar than this one."""
        if self._calibrated is None:
            warn(UNCALIBRATED)
        return self._calibrated[1] if self._calibrated else None


def with_calibration(
    prediction: Prediction,
    probabilities: dict[str, float],
    familiarity: float | None,
    labels: list[str] | None = None,
) -> Prediction:
    prediction._calibrated, prediction._labels = (probabilities, familiarity), labels
    return prediction


class Event(NamedTuple):
    """A class that was heard from `start` to `end` seconds, with its highest probability there."""

    file: str
    start: float
    end: float
    label: str
    probability: float

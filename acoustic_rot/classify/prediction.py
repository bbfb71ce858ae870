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
    classes; they are not probabilities.
    """

    _calibrated: tuple[dict[str, float], float] | None = None

    def _replace(self, **changes: Any) -> "Prediction":  # type: ignore[override]
        changed = Prediction(**self._asdict() | changes)
        changed._calibrated = self._calibrated
        return changed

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
    prediction: Prediction, probabilities: dict[str, float], familiarity: float
) -> Prediction:
    prediction._calibrated = probabilities, familiarity
    return prediction

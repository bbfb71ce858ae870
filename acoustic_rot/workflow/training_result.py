"""What training gives, whether on clips or on an index, and how that becomes a `Model`."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.privacy import FolderHider
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.conditions import Conditions
from acoustic_rot.errors import BadFile
from acoustic_rot.features.settings import Windows
from acoustic_rot.files.paths import relative
from acoustic_rot.model.classifier import Classifier, ModelParts
from acoustic_rot.model.model import Model
from acoustic_rot.settings.keys import Settings, recorded_settings
from acoustic_rot.util.version import __version__


class TrainingResult(NamedTuple):
    """A fitted classifier, with all else that a model of it needs.

    Attributes
    ----------
    classifier : Classifier
    clips : list of Clip
        The clips or windows that the classifier keeps, in its order.
    datasets : list of Dataset
        The labelled dataset, followed by any unlabelled one.
    skipped : list of BadFile
        The files that were left out.
    record : TrainingRecord
        The digests by which `evaluate` recognizes training clips in a test set.
    info : dict
        The entries of `Model.info` that depend on how the classifier was trained.
    encoder, bands, conditions, windows, class_bands
        What the model needs for new recordings, as in `ModelParts`.
    """

    classifier: Classifier
    clips: list[Clip]
    datasets: list[Dataset]
    skipped: list[BadFile]
    record: TrainingRecord
    info: dict[str, Any]
    encoder: CombinedEncoder
    bands: int
    conditions: Conditions | None
    windows: Windows | None
    class_bands: dict[str, tuple[float, float]]

    def to_model(self, settings: Settings) -> Model:
        """Return the trained classifier as a `Model` that can predict and be saved.

        Its metadata records `settings`, with the user's private folder names removed from paths.
        """
        dataset, hide = self.datasets[0], FolderHider(self.datasets)
        folder = (dataset if dataset.clips else self.datasets[-1]).folder()
        # Every model has these keys, even if its training gave no values for them.
        unset = {"cv_accuracy": None, "cv_balanced_accuracy": None, "unconverged": 0, "names": None}
        info = self.classifier.point._asdict() | unset | self.info
        info |= {
            "clips": len(dataset.clips),
            "synthetic": dataset.synthetic,
            "skipped": [{"file": hide(file), "cause": hide(cause)} for file, cause in self.skipped],
            "settings": {key: hide(value) for key, value in recorded_settings(settings).items()},
            "acoustic_rot": __version__,
        }
        parts = ModelParts(
            self.encoder.only(self.classifier.distance.weights),
            self.bands,
            self.classifier,
            [hide(clip.name) for clip in self.clips],
            [clip.label or "" for clip in self.clips],
            self.conditions,
            [_relative_source(folder, clip) for clip in self.clips],
            self.windows,
            folder,
            self.class_bands,
            self.record,
        )
        return Model(parts, info)


def _relative_source(folder: Path, clip: Clip) -> Source | None:
    """Return the clip's source with a path relative to `folder`, or None for samples in memory."""
    if not clip.path:
        return None
    if (path := relative(clip.path, folder)).is_absolute():
        # The file is on another drive. Keep no more of its path than `explain` can use.
        path = Path(path.parent.name, path.name)
    return replace(clip.source, origin=path)

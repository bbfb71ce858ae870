"""What a trained model consists of."""

from dataclasses import dataclass
from pathlib import Path

from acoustic_rot.classify.classifier import Classifier
from acoustic_rot.datasets.source import Source
from acoustic_rot.extraction.conditions import Conditions
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.features.settings import Windows


@dataclass(frozen=True)
class ModelParts:
    """`files`, `labels` and `sources` are those of the classifier's clips.

    Models of format 1 have neither `conditions` nor `sources`.
    """

    recipe: Recipe
    bands: int
    classifier: Classifier
    files: list[str]
    labels: list[str]
    conditions: Conditions | None
    sources: list[Source | None]
    windows: Windows | None = None  # those that it was trained on, under several labels
    # The dataset's folder, to which the sources are relative. A file keeps only its name.
    folder: Path = Path()

    @property
    def classes(self) -> list[str]:
        return list(self.classifier.machine.classes.tolist())

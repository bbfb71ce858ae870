"""What a trained model consists of, and the steps that everything which uses one shares."""

from dataclasses import dataclass, replace

from acoustic_rot.classify.classifier import Classifier
from acoustic_rot.classify.machine import Decisions
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.source import Source
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.fused import Views
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.workflow.conditions import Conditions, warn_of_flaws
from acoustic_rot.workflow.recipe import Recipe
from acoustic_rot.workflow.screening import screen, settle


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

    @property
    def classes(self) -> list[str]:
        return list(self.classifier.machine.classes.tolist())

    def recipe_for(self, logmel: str | None) -> Recipe:
        features = self.recipe.features
        return replace(self.recipe, features=replace(features, logmel=logmel or features.logmel))

    def usable(
        self, clips: list[Clip], recipe: Recipe, workers: Workers, *, skip_bad: bool, windowed: bool
    ) -> list[Clip]:
        screened = screen(
            clips, recipe.features, workers, Store(), bands=self.bands, any_length=windowed
        )
        settle(screened, skip_bad=skip_bad)
        return [each.clip for each in screened.good.values()]

    def warn_of(self, names: list[str], traits: list[Traits]) -> None:
        warn_of_flaws(names, traits)
        if self.conditions:
            self.conditions.warn_of_strangers(names, traits)

    def decide(self, views: Views, workers: Workers) -> Decisions:
        distances = self.classifier.distances(views, workers, Store())
        warn_unconverged(distances.unconverged, distances.pairs, str(self.classifier.solver))
        return self.classifier.decide(views, distances)

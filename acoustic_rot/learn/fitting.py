"""Training and testing on one fold of rows.

A `Fitter` learns the distance from a fold's training rows, and computes the distance matrices. They
are held in a `Split`, on which classifiers are then fitted for any τ and C. Nothing that is learned
depends on the fold's test rows.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.encoders.batch import Batch
from acoustic_rot.encoders.catalogue import PAIR_STREAMS, any_learned, learned_costs
from acoustic_rot.errors import inform
from acoustic_rot.kernels.cached import CachedMatrix, cached_matrices
from acoustic_rot.kernels.distance import Distance, exponential_kernel, usual_weights
from acoustic_rot.learn import trainers
from acoustic_rot.learn.class_weights import log_weights, require_known_classes
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.names import ClassNames
from acoustic_rot.learn.trainers import Trained, Trainer, choose_landmarks, quiet_sklearn
from acoustic_rot.learn.unlabelled import PseudoLabeller, TrainingRows, Unlabelled
from acoustic_rot.model.classifier import Classifier, GridPoint
from acoustic_rot.model.heads import SingleLabelHead
from acoustic_rot.model.prior import EMBEDDING, NamePrior, embeddings_of
from acoustic_rot.model.scorer import Decisions
from acoustic_rot.runtime.memory import usable_memory
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.settings.keys import Settings, changed, lam_grid
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import ROWS_AT_ONCE, Floats, Ints, strips

# The full weight, in a `BlendedTrainer`, of the classifier that also learns from augmented clips.
AUGMENTED_SHARE = 0.7
# With more training windows than this, a multi-label model takes landmarks without being asked.
_MOST_EXACT_WINDOWS = 8000
# The number of landmarks that it then takes.
_LANDMARKS = 2048
# With more entries than this in a kernel, threads share one kernel instead of holding one each.
_LARGE_KERNEL = 2**23
# Up to this C, the ridge 1 / C dwarfs the rounding errors of a single-precision kernel.
_MOST_SINGLE_C = 300
# This guards `SolveStatistics`, since folds may run side by side.
_counting = threading.Lock()


class Adaptation(NamedTuple):
    """How much each stream, augmentation and class counts. The fields are stored by name.

    Attributes
    ----------
    weights : dict of str to float
        Each stream's share of the distance. A stream with 0 is left out of the classifier.
    recorders : bool
        Whether the ground costs discount the changes that simulated recorders cause, by counting
        those augmentation deltas as within-class scatter.
    copies : float
        The weight, from 0 to 1, of the classifier that also learns from augmented clips, which have
        a simulated room or background. See `BlendedTrainer`.
    class_factor : float
        The strength of the logit adjustment in `class_weights.py`; 0 for none.
    swaps : bool
        Whether the ground costs of the binaural streams discount an exchange of left and right.
    """

    weights: dict[str, float]
    recorders: bool
    copies: float
    class_factor: float = 0.0
    swaps: bool = False

    def uses_deltas(self, stream: str) -> bool:
        """Return whether the metric for this kind of feature discounts what augmentation changes.

        The augmentation is a swap of left and right for binaural features, and a simulated recorder
        for the others.
        """
        return self.swaps if stream in PAIR_STREAMS else self.recorders


@dataclass
class SolveStatistics:
    """Counts of the work behind one system's results, and of its failures to converge.

    `pairs` counts the pairs compared, once for each stream, and `unconverged` those whose transport
    problem did not converge; both are by λ. `capped_svms` counts the SVM fits that hit their
    iteration cap.
    """

    pairs: dict[float, int] = field(default_factory=dict)
    unconverged: dict[float, int] = field(default_factory=dict)
    capped_svms: int = 0

    def add(self, lam: float, pairs: int, unconverged: int) -> None:
        """Add to the counts of clip pairs compared, and of those whose transport did not converge.

        The counts are kept separately for each weight `lam` of the transport's regularizer.
        """
        with _counting:
            self.pairs[lam] = self.pairs.get(lam, 0) + pairs
            self.unconverged[lam] = self.unconverged.get(lam, 0) + unconverged

    def add_fit(self, trained: Trained) -> None:
        """Add 1 to `capped_svms` if this classifier's training stopped at its iteration cap."""
        with _counting:
            self.capped_svms += trained.capped


class SplitPrior(NamedTuple):
    """The prior that the classes' names give on one fold.

    `classes` names its columns. `embeddings` holds the CLAP embedding for each row of the fold's
    distance matrices, shape (rows, 512).
    """

    prior: NamePrior
    classes: np.ndarray
    embeddings: np.ndarray


@dataclass(frozen=True)
class Split:
    """One fold's distance matrices. Refitting it, for any τ, C or labels, computes no distance.

    Attributes
    ----------
    settings : Settings
    adaptation : Adaptation
    matrices : dict of float to CachedMatrix
        The distances for each λ.
    rows : Fold
        Which rows of the matrices are trained on, and which are tested.
    owners : ndarray of int
        For each training row of the matrices, its index among the examples. The rows of `training`
        come first, and then any augmented clips, which have the index of their original.
    training : TrainingRows
        The examples and their labels, with any pseudo-labelled ones.
    landmarks : ndarray of int or None
        The training rows that are the matrices' columns, if the kernel is approximated.
    names : SplitPrior or None
        The prior scores that classifiers learn to correct, if there are any.
    """

    settings: Settings
    adaptation: Adaptation
    matrices: dict[float, CachedMatrix]
    rows: Fold
    owners: Ints
    training: TrainingRows
    landmarks: Ints | None = None
    names: SplitPrior | None = None

    @property
    def columns(self) -> Ints:
        """The indices of the distance matrices' columns that the classifier's kernel is made from.

        They are those of all training examples, or of the landmarks in a Nyström approximation.
        """
        return self.rows.train if self.landmarks is None else np.arange(len(self.landmarks))

    def trainer(self, point: GridPoint) -> Trainer:
        """Return an object that fits a classifier to the training examples, for any cost C.

        Its kernel is exp(-distance / τ), with τ and the transport's regularization weight λ taken
        from the hyperparameters `point`.
        """
        precision = _kernel_precision(self.settings, self.training.examples.labels)
        distances = self.matrices[point.lam].take(self.rows.train, self.columns, precision)
        kernel, count = exponential_kernel(distances, point.tau), len(self.training.train)
        if count == len(kernel):
            return self._plain_trainer(kernel)
        unaugmented = kernel[:count, : count if self.landmarks is None else None].copy()
        both = self._plain_trainer(kernel), self._plain_trainer(unaugmented)
        return trainers.BlendedTrainer(*both, self.adaptation.copies)

    def fit(self, trainer: Trainer, C: float) -> Trained:
        """Return the classifier that `trainer` fits at the soft-margin cost C, corrected.

        Its scores are corrected for uneven numbers of pseudo-labels, and shifted by class weights.
        """
        trained, factor = trainer.fit(C), self.adaptation.class_factor
        scorer = self.training.rebalanced(trained.scorer)
        if factor:
            labels = self.training.examples.labels[self.training.labelled]
            logs = log_weights(self.settings.class_weight, labels, scorer.classes)
            scorer = scorer.with_offsets(factor * logs)
        if self.names:
            scorer = scorer.with_prior(self.names.classes, self.names.prior)
        return trained._replace(scorer=scorer)

    def decide(self, point: GridPoint, fits: Sequence[Trained]) -> list[Decisions]:
        """Return each fitted classifier's predicted classes and scores for the test examples.

        All the `fits` must have been trained on the kernel of the hyperparameters `point`.
        """
        decided: list[list[Decisions]] = [[] for _ in fits]
        for strip in strips(len(self.rows.test)):
            distances = self.matrices[point.lam].take(self.rows.test[strip], self.columns)
            kernel = exponential_kernel(distances, point.tau)
            embeddings = self.names.embeddings[self.rows.test[strip]] if self.names else None
            for parts, trained in zip(decided, fits, strict=True):
                parts.append(trained.scorer.decide(kernel[:, trained.support], embeddings))
        return list(map(Decisions.concatenate, decided))

    def classifier(self, point: GridPoint, trained: Trained) -> tuple[Classifier, Ints]:
        """Return a fit as an uncalibrated `Classifier`, and the example index of each stored clip.

        The classifier holds the hyperparameters `point`, the distance, the coefficients of
        `trained` and the features of training clips, support vectors first.
        """
        order, matrix = self.landmarks, self.matrices[point.lam]
        if order is None:
            others = np.setdiff1d(np.arange(len(self.owners)), trained.support)
            order = np.concatenate([trained.support, others])
        clips = matrix.rows[self.rows.train[order]]
        classifier = Classifier(point, matrix.distance, clips, trained.scorer, SingleLabelHead())
        return classifier, self.owners[order]

    def _plain_trainer(self, kernel: Floats) -> Trainer:
        """Return the SVM, ridge or Nyström trainer that the settings ask for, on this kernel.

        The rows of `kernel` are those of the first `len(kernel)` training examples.
        """
        labels = self.training.examples.labels[self.owners[: len(kernel)]].with_assumed_negatives()
        loss, balanced = self.settings.loss, self.settings.class_weight == "balanced"
        scores: Floats | float = 0.0
        if self.names:
            prior, _, embeddings = self.names
            scores = prior.scores(embeddings[: len(kernel)])[:, prior.has_clips]
        if self.landmarks is not None:
            return trainers.LandmarkTrainer(
                kernel, labels, self.landmarks, loss, scores, balanced=balanced
            )
        if loss == "hinge":
            return trainers.SvmTrainer(kernel, labels, balanced=balanced)
        return trainers.RidgeTrainer(kernel, labels, scores, overwrite=True)


@dataclass
class Fitter:
    """Fits classifiers with one regularizer to one set of examples. Its folds index their rows.

    Attributes
    ----------
    examples : Examples
    regularizer : str
    settings : Settings
    adaptation : Adaptation
    workers : Workers
        They compute the distances.
    store : Store
        It caches the distances.
    unlabelled : Unlabelled or None
        Unlabelled clips. They are learned from only after `with_pseudo_labels`.
    pseudo_labeller : PseudoLabeller or None
        What `with_pseudo_labels` sets.
    stats : SolveStatistics
        The running counts, which fitters derived from this one share.
    """

    examples: Examples
    regularizer: str
    settings: Settings
    adaptation: Adaptation
    workers: Workers
    store: Store
    unlabelled: Unlabelled | None = None
    pseudo_labeller: PseudoLabeller | None = None
    stats: SolveStatistics = field(default_factory=SolveStatistics)
    _shared: dict[float, CachedMatrix] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        examples: Examples,
        regularizer: str,
        settings: Settings,
        workers: Workers,
        store: Store,
        unlabelled: Unlabelled | None = None,
    ) -> "Fitter":
        """Return an object that trains and tests classifiers on `examples`, not yet tuned.

        It gives each kind of feature its default weight, and uses the augmentations that the
        examples hold. `regularizer` names that of the optimal transport distance, which `workers`
        compute and `store` caches. If multi-label examples are too many for an exact kernel, it
        turns the Nyström approximation on and says so.
        """
        require_known_classes(settings.class_weight, examples.labels)
        count = examples.trainable.sum()
        most = min(_MOST_EXACT_WINDOWS, (usable_memory() / 32) ** 0.5)
        if settings.multi_label and not settings.landmarks and count > most:
            settings = changed(settings, landmarks=_LANDMARKS)
            inform(
                f"{count:,} windows are too many for an exact kernel, so {_LANDMARKS} "
                "of them are taken as landmarks; --landmarks N sets how many"
            )
        batch = examples.batch
        # Only kernel ridge regression learns from augmented clips.
        share = AUGMENTED_SHARE if batch.has_augmented and settings.loss == "squared" else 0.0
        adaptation = Adaptation(usual_weights(batch.streams), batch.has_deltas, share)
        return cls(examples, regularizer, settings, adaptation, workers, store, unlabelled)

    @property
    def threads(self) -> Workers:
        """Local threads, for the work that is not sent to `workers`."""
        return Workers(self.settings.jobs)

    @property
    def names(self) -> ClassNames | None:
        """The words for the classes, or None if there are none or the network has been dropped."""
        return self.examples.names if self.adaptation.weights.get(EMBEDDING) else None

    @property
    def grid(self) -> list[GridPoint]:
        """Every combination of hyperparameters that the settings ask to try.

        They are the transport's regularization weight λ, the kernel's width τ and the cost C.
        """
        values = lam_grid(self.settings, self.regularizer), self.settings.tau, self.settings.C
        return [GridPoint(self.regularizer, *point) for point in product(*values)]

    def under(self, **changes: Any) -> "Fitter":
        """Return a copy of the fitter with other weights for features, augmentations or classes.

        Each keyword names a field of `Adaptation`, such as `weights`, and gives its new value.
        """
        return replace(self, adaptation=self.adaptation._replace(**changes))

    def with_pseudo_labels(self, fold: Fold) -> "Fitter":
        """Return a fitter that also trains on pseudo-labels for the unlabelled clips, if any.

        Clips from the test recordings of `fold` are barred. The result is therefore valid only for
        this train/test split, and for splits of its training examples.
        """
        if not self.unlabelled:
            return self
        labeller = PseudoLabeller(
            self.unlabelled, fold, self.threads, self.settings.seed, self.names
        )
        return replace(self, pseudo_labeller=labeller)

    def training_rows(self, fold: Fold) -> TrainingRows:
        """Return the examples that a fold trains on, as indices of labelled and pseudo-labelled.

        The result also holds the features and labels that those indices refer to.
        """
        if self.pseudo_labeller:
            return self.pseudo_labeller.training_rows(fold)
        return TrainingRows(self.examples, self.examples.usable(fold.train), np.arange(0), 0)

    def distance(self, rows: Ints, lam: float) -> Distance:
        """Return the transport distance between clips, with metrics learned from examples `rows`.

        `lam` is the weight of the transport problem's regularizer.
        """
        return self._distance(self.training_rows(Fold(rows, rows[:0])), lam)

    def split(self, fold: Fold, lams: Sequence[float]) -> Split:
        """Learn the distance from a fold's training examples, and return its distance matrices.

        There is one for each transport regularization weight in `lams`, and it covers the test
        examples too. The result also holds the labels, so classifiers can be fitted on it.
        """
        settings, adaptation, training = self.settings, self.adaptation, self.training_rows(fold)
        batch, train = training.examples.batch, training.train
        distances = {lam: self._distance(training, lam) for lam in lams}
        if not settings.landmarks and not any_learned(adaptation.weights):
            # No ground cost is learned, so all folds read the same matrices.
            if missing := {lam: distances[lam] for lam in lams if lam not in self._shared}:
                self._shared |= self._matrices(missing, batch.take(np.arange(len(batch))), None)
            return Split(
                settings, adaptation, self._shared, Fold(train, fold.test), train, training
            )

        to_map = distances[lams[0]].map
        parts, owners, augmented = [batch.take(train, to_map)], train, None
        if adaptation.copies and len(training.labelled):
            augmented, originals = self.examples.batch.augmented(training.labelled)
            parts.append(to_map(augmented))
            owners = np.concatenate([train, originals])
        if len(fold.test):
            parts.append(batch.take(fold.test, to_map))
        mapped = Batch.concatenate(parts)
        del parts
        rows = Fold(np.arange(len(owners)), len(owners) + np.arange(len(fold.test)))
        landmarks, columns = None, None
        if count := settings.landmarks:
            landmarks = choose_landmarks(training.examples.labels[train], count, settings.seed)
            columns = mapped[landmarks]
        elif len(fold.test) > max(len(owners), ROWS_AT_ONCE):
            # In a square matrix, most pairs would be of two test rows, which nothing needs.
            columns = mapped[rows.train]
        matrices = self._matrices(distances, mapped, columns)
        names = self._prior(training, augmented, fold.test)
        return Split(settings, adaptation, matrices, rows, owners, training, landmarks, names)

    def fit(self, point: GridPoint) -> tuple[Classifier, Ints]:
        """Return an uncalibrated classifier trained on all examples at the hyperparameters `point`.

        The second result holds the example index of each training clip that the classifier stores.
        """
        split = self.split(self.examples.everything, [point.lam])
        with quiet_sklearn(), one_blas_thread:
            trained = split.fit(split.trainer(point), point.C)
        self.stats.add_fit(trained)
        return split.classifier(point, trained)

    def validate(self, fold: Fold, grid: Sequence[GridPoint]) -> dict[GridPoint, Any]:
        """Train on a fold with each choice of hyperparameters in `grid`, and return test results.

        Each result is an `Outcome` of predicted and true labels, which keeps the decision scores
        only if the grid has one choice. For multi-label data it is a `WindowOutcome` of decision
        scores and true labels.
        """
        split, outcomes = self.split(fold, sorted({point.lam for point in grid})), {}
        in_detail, typicality = len(grid) == 1, None
        distance = split.matrices[grid[0].lam].distance
        if in_detail and distance.metrics and not self.settings.multi_label:
            typicality = self.examples.batch.take(fold.test, distance.typicality)
        with progress(f"{self.regularizer} SVMs", len(grid)) as advance:
            for point, trained, decisions in self._decisions(split, grid):
                self.stats.add_fit(trained)
                classes, decisions = trained.scorer.classes, decisions.with_typicality(typicality)
                outcomes[point] = self.examples.outcome(classes, decisions, fold.test, in_detail)
                advance(1)
        return outcomes

    def _distance(self, training: TrainingRows, lam: float) -> Distance:
        """Return the transport distance between clips, with metrics learned from `training`.

        `lam` is the weight of the transport problem's regularizer.
        """
        settings = self.settings
        weights = {name: weight for name, weight in self.adaptation.weights.items() if weight}
        wanted = {name: [self.adaptation.uses_deltas(name)] for name in learned_costs(weights)}
        found = training.examples.metrics(training.train, settings.shrinkage, self.threads, wanted)
        metrics = {name: found[name, uses_deltas] for name, (uses_deltas,) in wanted.items()}
        return Distance(Solver.of(self.regularizer, lam, settings.method), weights, metrics)

    def _prior(
        self, training: TrainingRows, augmented: Batch | None, test: Ints
    ) -> SplitPrior | None:
        """Return the prior that the classes' names give, fitted to `training`, or None.

        The rows of the fold's matrices are the training examples, any `augmented` clips, and the
        examples `test`.
        """
        names, batch = self.names, training.examples.batch
        if not names:
            return None
        parts, labels = (
            [batch.take(training.train, embeddings_of)],
            training.examples.labels[training.train],
        )
        prior = names.prior(parts[0], labels, len(training.labelled))
        parts += [] if augmented is None else [embeddings_of(augmented)]
        parts += [batch.take(test, embeddings_of)] if len(test) else []
        return SplitPrior(prior, names.classes_beside(labels), np.concatenate(parts))

    def _matrices(
        self, distances: dict[float, Distance], rows: Batch, columns: Batch | None
    ) -> dict[float, CachedMatrix]:
        """Return each distance's rows × columns matrix, keyed by its regularization weight.

        Both batches hold features already projected by the learned metrics, and None compares
        `rows` with itself. The pairs compared are added to `stats`.
        """
        found = cached_matrices(list(distances.values()), rows, columns, self.workers, self.store)
        matrices = dict(zip(distances, found, strict=True))
        for lam, matrix in matrices.items():
            self.stats.add(lam, matrix.pairs, matrix.unconverged)
        return matrices

    def _decisions(
        self, split: Split, grid: Sequence[GridPoint]
    ) -> Iterator[tuple[GridPoint, Trained, Decisions]]:
        """Yield (hyperparameters, fitted classifier, its test predictions) for each item of `grid`.

        `split` holds one fold's distance matrices and labels. The order is arbitrary.
        """
        by_kernel: dict[tuple[float, float], list[GridPoint]] = {}
        for point in grid:
            by_kernel.setdefault((point.lam, point.tau), []).append(point)
        alone = Workers(1)
        is_large = len(split.rows.train) * len(split.columns) > _LARGE_KERNEL
        # The outer workers share out the kernels, and the inner ones the values of C for a kernel.
        outer, inner = (alone, self.threads) if is_large else (self.threads, alone)
        if is_large and split.landmarks is not None:
            inner = alone  # LIBLINEAR copies the features for each fit.

        def run(points: list[GridPoint]) -> tuple[list[Trained], list[Decisions]]:
            trainer = split.trainer(points[0])
            fits = inner.map(split.fit, [(trainer, point.C) for point in points])
            del trainer  # This frees its kernel before the test rows are read.
            return fits, split.decide(points[0], fits)

        with quiet_sklearn():
            for points, results in outer.run(run, ((each, (each,)) for each in by_kernel.values())):
                yield from zip(points, *results, strict=True)


def _kernel_precision(settings: Settings, labels: Labels) -> type[np.floating]:
    """Return the floating-point type of the training kernel.

    Single precision is twice as quick, and is enough where the ridge 1 / C dwarfs its rounding
    errors.
    """
    has_ridge = settings.loss == "squared" and max(settings.C) <= _MOST_SINGLE_C
    # A narrower kernel would hold denormal numbers, which are slow.
    is_plain = min(settings.tau) >= 1 and not settings.landmarks and labels.weights is None
    return np.float32 if settings.adaptive and has_ridge and is_plain else np.float64

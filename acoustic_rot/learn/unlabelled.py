"""Adding unlabelled clips to a fold's training rows, without leaking its test clips.

An unlabelled clip is offered to a fold only if it shares no recording with the fold's test clips,
and duplicates none of them. `pseudo_labels.py` then labels the clips that were offered.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Fold
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.names import provenance
from acoustic_rot.encoders.batch import Batch, ChunkedBatch
from acoustic_rot.kernels.whitened import Whitened
from acoustic_rot.learn import pseudo_labels
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.names import ClassNames, NamedClips
from acoustic_rot.learn.pseudo_labels import NO_PSEUDO_LABELS, LabelTransport, PseudoLabels
from acoustic_rot.learn.trainers import choose_landmarks
from acoustic_rot.model.prior import embeddings_of
from acoustic_rot.model.scorer import KernelScorer
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Bools, Ints, strips

# More labelled rows than this would make pseudo-labelling slower, and no better.
_MOST_LABELLED = 2000
# Rows whose features correlate more than this are the same sound, perhaps in another file format.
_DUPLICATE_CORRELATION = 0.9
# One feature in this many is used to find duplicates.
_FEATURE_STEP = 8


@dataclass
class Unlabelled:
    """A collection of unlabelled clips, with the labelled examples that they are to help.

    `rows` holds the unlabelled clips or windows, and `transport` says how they are assigned to
    classes.
    """

    rows: Examples
    labelled: Examples
    transport: LabelTransport = field(default_factory=LabelTransport)

    def apart_from(self, held_out: Ints) -> Bools:
        """Return a mask of the unlabelled examples that would leak no test data into training.

        `held_out` indexes the labelled examples that are tested. An unlabelled one is barred if its
        clip is from the same recording as one of those, or duplicates a clip that is.
        """
        clips = self.labelled.dataset.clips
        owners = np.unique(self.labelled.batch.spans.owners[held_out]).tolist()
        barred = set().union(*(_origins(clips[owner]) for owner in owners))
        is_apart = np.array([barred.isdisjoint(each) for each in self._origins], dtype=bool)
        return np.asarray(is_apart[self.rows.batch.spans.owners])

    @cached_property
    def _origins(self) -> list[set[str]]:
        """For each unlabelled clip, the digests and names that identify the recording it is from.

        They include those of any labelled clip that it duplicates.
        """
        origins, clips = list(map(_origins, self.rows.dataset.clips)), self.labelled.dataset.clips
        for own, original in _duplicates(self.rows, self.labelled):
            origins[own] |= _origins(clips[original])
        return origins


class TrainingRows(NamedTuple):
    """The rows that a fold trains on.

    Attributes
    ----------
    examples : Examples
        The labelled examples. If any row is pseudo-labelled, all the unlabelled rows follow them.
    labelled : ndarray of int
        The training rows of `examples` that have real labels.
    pseudo_labelled : ndarray of int
        Those that have pseudo-labels.
    offered : int
        How many unlabelled rows the fold was allowed to use.
    unconverged : int
        How many of the transport problems behind the pseudo-labels did not converge.
    """

    examples: Examples
    labelled: Ints
    pseudo_labelled: Ints
    offered: int
    unconverged: int = 0

    @property
    def train(self) -> Ints:
        """The indices of the labelled training examples, and then of the pseudo-labelled ones."""
        return np.concatenate([self.labelled, self.pseudo_labelled])

    def summary(self) -> dict[str, Any]:
        """Return counts of what became of the unlabelled examples, for "planned" in results.json.

        "offered" counts those that could be used, "used" those pseudo-labelled with each class, by
        name, "background" those labelled as holding no class, and "strangers" those that got no
        label. "unconverged" counts the transport problems that did not converge.
        """
        labels = self.examples.labels.of_clips(self.pseudo_labelled)
        counts = labels.rows.sum(axis=0).tolist()
        return {
            "offered": self.offered,
            "used": dict(zip(labels.classes.tolist(), counts, strict=True)),
            "background": int((labels.targets < 0).sum()),
            "strangers": self.offered - len(self.pseudo_labelled),
            "unconverged": self.unconverged,
        }

    def rebalanced(self, scorer: KernelScorer) -> KernelScorer:
        """Return the classifier, corrected so that no class gains by having many pseudo-labels.

        Each class's decision scores are rescaled and shifted. Only a single-label, one-vs-rest
        classifier that learned from pseudo-labels is changed.
        """
        if self.examples.dataset.multi_label or len(scorer.counts) or not len(self.pseudo_labelled):
            return scorer
        rows = self.examples.labels.of_clips(self.train).under(scorer.classes).rows
        labelled, total = rows[: len(self.labelled)].sum(axis=0), rows.sum(axis=0)
        # With targets of ±1, a class's mean decision score is twice its share, less one.
        centred = scorer.with_offsets(1 - 2 * total / len(rows))
        even_means = 2 * pseudo_labels.even_sizes(labelled, total) / len(rows) - 1
        return centred.scaled(pseudo_labels.growth_gains(labelled, total)).with_offsets(even_means)


@dataclass
class PseudoLabeller:
    """Assigns pseudo-labels for one fold of rows, and for the folds within its training rows.

    The fold's test rows serve only to bar the unlabelled rows that are related to them. With
    `names`, the classes' names give prior scores.
    """

    unlabelled: Unlabelled
    fold: Fold
    threads: Workers
    seed: int
    names: ClassNames | None = None
    _cache: dict[tuple[bytes, bytes], TrainingRows] = field(default_factory=dict)
    _apart: dict[bytes, Ints] = field(default_factory=dict)

    def training_rows(self, fold: Fold) -> TrainingRows:
        """Return a fold's labelled training examples, and others pseudo-labelled from them.

        The result holds the features and labels, and the indices of both kinds. It is cached.
        `fold` is the split that this object was made for, or a split of its training examples.
        """
        train = self.unlabelled.labelled.usable(fold.train)
        offered = np.intersect1d(self._offered, self._apart_from(fold.test))
        if (key := (train.tobytes(), offered.tobytes())) not in self._cache:
            transport = replace(self.unlabelled.transport, unconverged=0)
            with one_blas_thread:
                found = self._assign(np.intersect1d(train, self._labelled), offered, transport)
            failures = transport.unconverged
            self._cache[key] = self._joined(train, offered, found)._replace(unconverged=failures)
            transport.warn_if_unconverged()
        return self._cache[key]

    def _apart_from(self, held_out: Ints) -> Ints:
        """Return the indices of the unlabelled examples that share no recording with `held_out`.

        `held_out` holds indices of labelled examples.
        """
        if (key := held_out.tobytes()) not in self._apart:
            self._apart[key] = np.flatnonzero(self.unlabelled.apart_from(held_out))
        return self._apart[key]

    @property
    def _offered(self) -> Ints:
        """The indices of the unlabelled examples that share no recording with the test examples."""
        return self._apart_from(self.fold.test)

    @cached_property
    def _labelled(self) -> Ints:
        """The sorted indices of the labelled examples that pseudo-labels are learned from.

        If they are too many, a random subset is drawn from the classes in turn.
        """
        examples = self.unlabelled.labelled
        train = examples.usable(self.fold.train)
        return np.sort(train[choose_landmarks(examples.labels[train], _MOST_LABELLED, self.seed)])

    @cached_property
    def _whitened(self) -> Whitened:
        """The whitened features of the labelled and then the unlabelled examples in use."""
        return Whitened.of(*self._in_use(), self.threads)

    @cached_property
    def _embeddings(self) -> np.ndarray:
        """CLAP's embeddings of the labelled and then the unlabelled examples in use."""
        batch, rows = self._in_use()
        return np.asarray(batch.take(rows, embeddings_of))

    def _in_use(self) -> tuple[ChunkedBatch, Ints]:
        """Return the features of the labelled and unlabelled examples, and the rows in use."""
        examples, others = self.unlabelled.labelled, self.unlabelled.rows
        rows = np.concatenate([self._labelled, len(examples.batch) + self._offered])
        return examples.batch.followed_by(others.batch), rows

    @cached_property
    def _labels(self) -> Labels:
        """The labelled examples' labels, with a column too for each class that has only a name."""
        labels = self.unlabelled.labelled.labels
        return labels.under(self.names.classes_beside(labels)) if self.names else labels

    def _assign(self, labelled: Ints, offered: Ints, transport: LabelTransport) -> PseudoLabels:
        """Return pseudo-labels for the unlabelled examples `offered`, learned from `labelled` ones.

        Both arguments are indices, and `transport` assigns examples to classes. The result holds
        positions in `offered`, the index of each one's class among all the dataset's classes (-1
        for background), and a sample weight.
        """
        examples = self.unlabelled.labelled
        labels, is_multi_label = examples.labels[labelled], examples.dataset.multi_label
        if self.names:
            labels = labels.under(self.names.classes_beside(labels))
        if not len(offered) or len(labels.classes) < (1 if is_multi_label else 2):
            return NO_PSEUDO_LABELS
        first = np.searchsorted(self._labelled, labelled)
        second = len(self._labelled) + np.searchsorted(self._offered, offered)
        whitened, named = self._whitened[rows := np.concatenate([first, second])], None
        if is_multi_label:
            return pseudo_labels.find_background(whitened, labels)
        if self.names:
            prior = self.names.prior(self._embeddings[first], labels, len(labels))
            named = NamedClips(prior, self._embeddings[rows], len(labels))
        found = pseudo_labels.assign_pseudo_labels(whitened, labels, transport, named)
        columns = np.searchsorted(self._labels.classes, labels.classes)
        return found._replace(targets=columns[found.targets])

    def _joined(self, train: Ints, offered: Ints, found: PseudoLabels) -> TrainingRows:
        """Return a training set of the labelled examples `train` and the pseudo-labelled ones.

        `offered` holds indices of unlabelled examples, and `found` gives labels to some of those.
        """
        examples, others = self.unlabelled.labelled, self.unlabelled.rows.batch
        if not len(found.rows):
            return TrainingRows(examples, train, found.rows, len(offered))
        own, used = self._labels, offered[found.rows]
        rows, known = np.zeros((2, len(others), len(own.classes)), dtype=bool)
        rows[used] = found.targets[:, None] == np.arange(len(own.classes))
        known[used] = True
        weights = np.ones(len(own)) if own.weights is None else own.weights
        labels = Labels(
            own.classes,
            np.vstack([own.rows, rows]),
            np.vstack([own.with_assumed_negatives().known, known]),
            np.concatenate([own.by_person, np.zeros(len(others), dtype=bool)]),
            np.concatenate([weights, np.full(len(others), found.weight * weights.mean())]),
        )
        trainable = np.concatenate([examples.trainable, known.any(axis=1)])
        joined = Examples(examples.dataset, examples.batch.followed_by(others), labels, trainable)
        return TrainingRows(joined, train, len(own) + used, len(offered))


def overlap(unlabelled: Unlabelled, test: Examples) -> int:
    """Return how many unlabelled examples repeat a `test` clip, or share a recording with one."""
    is_apart = replace(unlabelled, labelled=test).apart_from(np.arange(len(test.batch)))
    return int((~is_apart).sum())


def _origins(clip: Clip) -> set[str]:
    """Return what identifies a clip's recording: its content's digest, group and recording name.

    A folder gives no groups, but file names may reveal the recording. A value that is merely the
    file's own name is left out.
    """
    name = clip.file.replace("\\", "/").rpartition("/")[2]
    return {clip.content, clip.group, provenance(name).recording} - {"", name, clip.file}


def _duplicates(first: Examples, second: Examples) -> set[tuple[int, int]]:
    """Return the pairs of clips that sound the same, as (index in `first`, index in `second`).

    Those are the clips whose standardized features are almost perfectly correlated.
    """

    def some_features(batch: Batch) -> np.ndarray:
        return np.hstack([each.means()[:, ::_FEATURE_STEP] for each in batch.streams.values()])

    sides = [each.batch.take(np.arange(len(each.batch)), some_features) for each in (first, second)]
    features = np.concatenate(sides)
    features -= features.mean(axis=0)
    features /= features.std(axis=0) + 1e-6
    features /= np.linalg.norm(features, axis=1, keepdims=True) + 1e-6
    rows, columns = np.split(features, [len(first.batch)])
    owners, originals = first.batch.spans.owners, second.batch.spans.owners
    pairs: set[tuple[int, int]] = set()
    for strip in strips(len(columns)):
        down, across = np.nonzero(rows @ columns[strip].T > _DUPLICATE_CORRELATION)
        pairs.update(zip(owners[down].tolist(), originals[strip][across].tolist(), strict=True))
    return pairs

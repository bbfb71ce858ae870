"""Measure what unlabelled clips add to a few labels, as means over the folds and several draws.

python pipelines/few_labels.py DATA [--trials few,ceiling] [--draws 3] [--preset NAME]
python pipelines/few_labels.py DATA --preset pretrained --trials names,wrong_names
python pipelines/few_labels.py train.csv --sites hall/ porch/
python pipelines/few_labels.py birds/ --multi-label

In the first form, the labelled and the unlabelled clips both come from a fold's training side. A
site is a folder that holds unlabelled/ and test.csv. The clips are encoded once, and each trial
then fits as `train` does. The output is the rows of a Markdown table, in per cent.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acoustic_rot import AcousticRotWarning, ConvergenceWarning, Settings
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.encoders.batch import Batch, Chunk, ChunkedBatch
from acoustic_rot.index.suggestions import suggestions
from acoustic_rot.kernels.whitened import Whitened
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.fitting import Fitter
from acoustic_rot.learn.pseudo_labels import LabelTransport
from acoustic_rot.learn.tuning import Learner
from acoustic_rot.learn.unlabelled import Unlabelled
from acoustic_rot.runtime.store import Store
from acoustic_rot.workflow.from_names import from_names_alone
from acoustic_rot.workflow.preparation import prepare
from acoustic_rot.workflow.run import Run

LABELS_A_CLASS = 3
# How many clips for each class `suggest` is asked for, round by round.
SUGGESTED_A_CLASS = 3, 2.5, 2.5
# The transport plans that can assign pseudo-labels, by their names in --plans.
PLANS = {
    "bskl": LabelTransport(),
    "euc": LabelTransport("euc", lam=1.0),
    "hell": LabelTransport("hell", lam=1.0),
    "softmax": LabelTransport(rho=0.0),
}

# The title of a row of the table, with one measurement of it in per cent.
Scores = Iterator[tuple[str, float]]


class Learning:
    """A fitter that is adapted to some labelled examples, with the examples to test it on."""

    def __init__(self, run: Run, labelled: Examples, test: Examples) -> None:
        fitter = Fitter.of(
            labelled, run.settings.regularizer[0], run.settings, run.workers, Store()
        )
        self._fitter, self._test = Learner.of(fitter).fitter, test

    def accuracy(self, others: Examples | None = None, plan: str = "bskl") -> float:
        """Return the test accuracy in per cent, after training with the unlabelled `others` too."""
        fitter, test = self._fitter, self._test
        if others:
            unlabelled = Unlabelled(others, fitter.examples, PLANS[plan])
            fitter = replace(fitter, unlabelled=unlabelled)
            fitter = fitter.with_pseudo_labels(fitter.examples.everything)
        if len(fitter.training_rows(fitter.examples.everything).train):
            classifier, _ = fitter.fit(fitter.grid[0])
        else:
            classifier = from_names_alone(fitter.settings, fitter.names)
        scan = classifier.scan(test.batch.take(test.everything.train), fitter.workers)
        predicted = classifier.scorer.classes[scan.decisions.winners]
        return 100 * float(np.mean(predicted == test.labels.names))


@dataclass
class Draw:
    """One random choice of `few` labelled clips from a fold's training clips, and the `rest`."""

    run: Run
    examples: Examples
    batch: Batch
    fold: Fold
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.targets = self.examples.labels.targets
        self.classes = self.rng.permutation(len(self.examples.labels.classes))
        by_class = (self.among(self.fold.train, [each]) for each in self.classes)
        few = [self.rng.permutation(rows)[:LABELS_A_CLASS] for rows in by_class]
        self.few = np.sort(np.concatenate(few))
        self.rest = np.setdiff1d(self.fold.train, self.few)

    def among(self, rows: np.ndarray, classes: np.ndarray | list) -> np.ndarray:
        """Return those of `rows` whose class is one of `classes`."""
        return rows[np.isin(self.targets[rows], classes)]

    def thinned(self) -> np.ndarray:
        """Return the rest made imbalanced: classes keep from all to a tenth, in equal ratios."""
        shares = np.geomspace(1, 0.1, len(self.classes))[np.argsort(self.classes)]
        return self.rest[self.rng.random(len(self.rest)) < shares[self.targets[self.rest]]]

    def some(self, rows: np.ndarray, labels_of: np.ndarray | None = None) -> Examples:
        """Return these rows as examples, with the labels of the rows `labels_of`, or with none."""
        dataset, batch = self.examples.dataset, self.batch[rows]
        labels = (
            [None] * len(rows)
            if labels_of is None
            else [dataset.clips[i].labels for i in labels_of]
        )
        clips = (dataset.clips[i]._replace(labels=own) for i, own in zip(rows, labels, strict=True))
        batch = replace(batch, spans=replace(batch.spans, owners=np.arange(len(rows))))
        dataset = replace(dataset, clips=tuple(clips), folds=(), fold_source="none")
        examples = Examples.of_clips(dataset, ChunkedBatch([Chunk.of(batch)]))
        return replace(examples, names=self.examples.names)

    def learning(self, rows: np.ndarray, test: np.ndarray | None = None) -> Learning:
        """Return a `Learning` of these rows, tested on `test` or else on the fold's test clips."""
        test = self.fold.test if test is None else test
        return Learning(self.run, self.some(rows, rows), self.some(test, test))


def few(draw: Draw, plans: list[str]) -> Scores:
    """Score a few labels alone, and with all, an imbalanced part or a third of the other clips."""
    learning = draw.learning(draw.few)
    thinned = draw.thinned()
    third = draw.among(draw.rest, draw.classes[: len(draw.classes) // 3])
    yield "3 labels a class, alone", learning.accuracy()
    for plan in plans:
        yield f"with the rest, {plan}", learning.accuracy(draw.some(draw.rest), plan)
        yield f"thinned, {plan}", learning.accuracy(draw.some(thinned), plan)
    yield "with a third of the classes", learning.accuracy(draw.some(third))


def one(draw: Draw, plans: list[str]) -> Scores:
    """Score one label a class, alone and with all of the other clips."""
    rows = np.sort([draw.rng.choice(draw.among(draw.few, [each])) for each in draw.classes])
    learning, others = draw.learning(rows), draw.some(np.setdiff1d(draw.fold.train, rows))
    yield "1 label a class, alone", learning.accuracy()
    yield "1 label a class, with the rest", learning.accuracy(others)


def names(draw: Draw, plans: list[str]) -> Scores:
    """Score the classes' names with no labels: alone, and with several unlabelled collections."""

    def learning(classes: np.ndarray) -> Learning:
        declared = frozenset(draw.examples.labels.classes[classes].tolist())
        named = replace(draw.some(draw.few), names=replace(draw.examples.names, declared=declared))
        test = draw.among(draw.fold.test, classes)
        return Learning(draw.run, named, draw.some(test, test))

    every_class, train = learning(draw.classes), draw.fold.train
    yield "names alone", every_class.accuracy()
    for plan in plans:
        yield f"names, with unlabelled clips, {plan}", every_class.accuracy(draw.some(train), plan)
        yield f"names, thinned, {plan}", every_class.accuracy(draw.some(draw.thinned()), plan)
    one_class = draw.some(draw.among(train, draw.classes[:1]))
    yield "names, with clips of one class", every_class.accuracy(one_class)
    known, others = np.split(draw.classes, [min(10, len(draw.classes) // 2)])
    some = learning(known)
    yield "some names, alone", some.accuracy()
    yield "some names, with clips of one class", some.accuracy(one_class)
    yield "some names, with outliers only", some.accuracy(draw.some(draw.among(train, others)))


def wrong_names(draw: Draw, plans: list[str]) -> Scores:
    """Score a few labels without names, and with names that are shuffled or mean nothing."""
    own, test = draw.examples.names, draw.some(draw.fold.test, draw.fold.test)
    labels = list(own.descriptions)
    wrong = {"shuffled": draw.rng.permutation(labels).tolist()}
    wrong["meaningless"] = [f"class{number}" for number in range(len(labels))]
    variants = {"no": None} | {
        kind: replace(own, descriptions={a: (b,) for a, b in zip(labels, words, strict=True)})
        for kind, words in wrong.items()
    }
    for kind, used in variants.items():
        learning = Learning(draw.run, replace(draw.some(draw.few, draw.few), names=used), test)
        yield f"3 labels a class, {kind} names", learning.accuracy()
        yield f"the same with the rest, {kind} names", learning.accuracy(draw.some(draw.rest))


def ceiling(draw: Draw, plans: list[str]) -> Scores:
    """Score the imbalanced clips with their true labels, which pseudo-labels aim to match."""
    labelled = np.union1d(draw.few, draw.thinned())
    yield "thinned, with their true labels", draw.learning(labelled).accuracy()


def outliers(draw: Draw, plans: list[str]) -> Scores:
    """Score some classes alone, and with unlabelled clips that are all of other classes."""
    known, others = np.split(draw.classes, [min(10, len(draw.classes) // 2)])
    learning = draw.learning(draw.among(draw.few, known), draw.among(draw.fold.test, known))
    yield "some classes, alone", learning.accuracy()
    yield "with outliers only", learning.accuracy(draw.some(draw.among(draw.rest, others)))


def random(draw: Draw, plans: list[str]) -> Scores:
    """Score shuffled labels, which should do no better than chance."""
    shuffled = draw.some(draw.few, draw.rng.permutation(draw.few))
    learning = Learning(draw.run, shuffled, draw.some(draw.fold.test, draw.fold.test))
    yield "random labels, with the rest", learning.accuracy(draw.some(draw.rest))
    yield "chance", 100 / len(draw.classes)


def many(draw: Draw, plans: list[str]) -> Scores:
    """Score three quarters of the training recordings, alone and with the others unlabelled."""
    groups = draw.examples.dataset.groups[draw.fold.train]
    is_bare = np.isin(groups, draw.rng.permutation(np.unique(groups))[::4])
    learning = draw.learning(draw.fold.train[~is_bare])
    yield "three quarters labelled, alone", learning.accuracy()
    yield "with the last quarter", learning.accuracy(draw.some(draw.fold.train[is_bare]))


def suggested(draw: Draw, plans: list[str]) -> Scores:
    """Score labels for the clips that three rounds of `suggest` pick, with the rest unlabelled."""
    train, chosen = draw.fold.train, np.arange(0)
    whitened = Whitened.of(draw.some(train).batch, np.arange(len(train)), draw.run.threads)
    for count in SUGGESTED_A_CLASS:
        rest, seed = np.setdiff1d(np.arange(len(train)), chosen), int(draw.rng.integers(2**31))
        clips, labels = whitened[np.r_[chosen, rest]], draw.examples.labels[train[chosen]]
        new = suggestions(clips, labels, round(count * len(draw.classes)), seed)
        chosen = np.union1d(chosen, rest[new])
    others = draw.some(np.delete(train, chosen))
    yield "8 a class by suggest, with the rest", draw.learning(train[chosen]).accuracy(others)


def every(draw: Draw, plans: list[str]) -> Scores:
    """Score training on all of the fold's labels."""
    yield "every label", draw.learning(draw.fold.train).accuracy()


TRIALS: dict[str, Callable[[Draw, list[str]], Scores]] = {
    trial.__name__: trial for trial in (few, one, ceiling, outliers, random, many, suggested, every)
}
# These need --preset pretrained, so they run only if they are asked for.
NAME_TRIALS = {trial.__name__: trial for trial in (names, wrong_names)}


def on_folds(run: Run, options: argparse.Namespace) -> Scores:
    """Run the chosen trials on each fold, for each draw."""
    examples = prepare(run, run.read(options.data, "development"), needs_folds=True).training
    batch = Batch.concatenate([part for _, part in examples.batch.parts(examples.everything.train)])
    for seed in range(options.draws):
        for number, fold in enumerate(examples.dataset.folds):
            for name in options.trials.split(","):
                if name != "every" or not seed:  # That trial draws nothing, so it runs once.
                    draw = Draw(run, examples, batch, fold, np.random.default_rng([seed, number]))
                    yield from (TRIALS | NAME_TRIALS)[name](draw, options.plans.split(","))


def on_sites(run: Run, options: argparse.Namespace) -> Scores:
    """Score each site's test clips, without and with its unlabelled clips."""
    dataset = run.read(options.data, "development")
    for site in options.sites:
        test = run.read(site / "test.csv", "evaluation", dataset.labels.classes.tolist())
        prepared = prepare(run, dataset, test, unlabelled=run.collect(site / "unlabelled"))
        learning = Learning(run, prepared.training, prepared.test)
        yield f"{site.name}, alone", learning.accuracy()
        for plan in options.plans.split(","):
            yield f"{site.name}, {plan}", learning.accuracy(prepared.unlabelled.rows, plan)


def on_events(run: Run, options: argparse.Namespace) -> Scores:
    """Score the windows' mean average precision, with a quarter of the recordings annotated."""
    dataset = run.read(options.data, "development")
    for number, fold in enumerate(dataset.folds):
        shuffled = np.random.default_rng(number).permutation(fold.train)
        marked, bare = np.split(shuffled, [len(shuffled) // 4])
        own = replace(dataset, folds=(Fold(marked, fold.test),)).within_folds()
        prepared = prepare(run, own, unlabelled=run.collect([dataset.clips[i].path for i in bare]))
        examples, (held_out,) = prepared.training, prepared.training.dataset.folds
        for name, others in {"alone": None, "with the rest": prepared.unlabelled}.items():
            fitter = Fitter.of(examples, "hell", run.settings, run.workers, Store(), others)
            fitter = Learner.of(fitter, held_out).fitter
            (outcome,) = fitter.validate(examples.rows(held_out), fitter.grid).values()
            yield f"a quarter marked, {name}", 100 * outcome.score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--sites", type=Path, nargs="+")
    parser.add_argument("--multi-label", action="store_true")
    parser.add_argument("--trials", default=",".join(TRIALS))
    parser.add_argument("--plans", default=",".join(PLANS))
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--preset", default="best")
    parser.add_argument("--logmel")
    parser.add_argument("--cache")
    parser.add_argument("--cache-limit", type=float)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AcousticRotWarning)
    warnings.simplefilter("always", ConvergenceWarning)
    keys = "preset", "logmel", "cache", "cache_limit", "jobs", "multi_label"
    settings = Settings(**{key: getattr(options, key) or None for key in keys})
    measure = on_events if options.multi_label else on_sites if options.sites else on_folds
    scores = defaultdict(list)
    with Run(settings) as run:
        for name, score in measure(run, options):
            scores[name].append(score)
    for name, own in scores.items():
        print(f"| {name} | {np.mean(own):.1f} |")


if __name__ == "__main__":
    main()

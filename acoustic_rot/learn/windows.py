"""Examples for multi-label models, which learn from overlapping windows of the recordings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.interval_labels import label_intervals
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.encoders.batch import ChunkedBatch, Spans
from acoustic_rot.encoders.catalogue import CLAP_STREAMS
from acoustic_rot.errors import AcousticRotError, first_few, inform, warn
from acoustic_rot.features.imputation import HighBandImputer
from acoustic_rot.features.settings import FRAME_SECONDS, FRAMES_PER_SECOND, Windows
from acoustic_rot.learn.examples import Examples, Folds, Validate
from acoustic_rot.learn.outcomes import ClipScores, WindowOutcome
from acoustic_rot.model.heads import Head, MultiLabelHead, Scan
from acoustic_rot.model.likelihood import logistic_loss
from acoustic_rot.model.novelty import discounted_scores, novelty_limits
from acoustic_rot.model.presence import PresenceCalibration
from acoustic_rot.model.scorer import Decisions
from acoustic_rot.model.timeline import SMOOTHING, Timeline
from acoustic_rot.settings.keys import Settings, feature_settings
from acoustic_rot.util.arrays import Bools, Floats, Ints

# The limits on a window's length, in seconds. Shorter windows lose the rhythm of calls, and longer
# ones their place in time.
_SHORTEST = 1.0
_LONGEST = 5.0
# The longest window, in seconds, if the labels have no times.
_LONGEST_UNTIMED = 10.0
# More training windows than this add little but time.
_MOST_TRAINED = 24_000
# Background windows are thinned first, but to no less than this share of that number.
_BACKGROUND_SHARE = 0.4
# This many held-out windows are enough to calibrate on. Rare classes need many.
_ENOUGH_HELD_OUT = 12_000
# The weights of a time step's neighbourhood in its score, among which held-out recordings choose if
# CLAP has heard that neighbourhood already; see `Timeline.with_context`. Hand-crafted features
# alone are always smoothed, or they would lose parts of long events.
_CONTEXTS: tuple[float, ...] = SMOOTHING, 0.0, -0.5
# In `class_bands`, the weight of standing out among the bands, beside standing out in time.
_STEADY_SHARE = 0.25
# A class is warned of if it has both fewer recordings and fewer events than these.
_ENOUGH_RECORDINGS = 5
_ENOUGH_EVENTS = 30
# A class is also warned of if it is known to be absent from fewer windows than this.
_ENOUGH_ABSENT = 40


@dataclass
class WindowExamples(Examples):
    """The features and labels of a multi-label dataset, with a row for each window, in order.

    Attributes
    ----------
    spans : Spans
        The clip that each window is from, and its start and end in seconds.
    unmarked : {"background", "ignore"}
        How time without an annotation is treated.
    speed : float
        Frames are this many times as short as usual; see `FeatureSettings`.
    """

    spans: Spans
    unmarked: str
    speed: float

    LEAST_HELD_OUT: ClassVar[int] = 1
    # Annotated recordings come from the field already, so augmentation may add almost no loss.
    TOLERATED_INCREASES: ClassVar[tuple[float, float]] = 0.005, 0.005

    @classmethod
    def of_windows(
        cls, dataset: Dataset, batch: ChunkedBatch, settings: Settings, *, trains: bool = True
    ) -> "WindowExamples":
        """Return one example for each time window in `batch`, labelled from its clip's annotations.

        `batch` holds the windows' features. Those with a known label are marked for use in
        training, up to a limit. With `trains` false, as for a test set, none is.
        """
        spans, classes = batch.spans, dataset.labels.classes
        by_clip = [
            label_intervals(clip, spans.bounds[own], classes, settings.unmarked)
            for clip, own in zip(dataset.clips, spans.by_clip(), strict=True)
        ]
        rows, known = map(np.concatenate, zip(*by_clip, strict=True))
        labels = replace(dataset.labels.of_clips(spans.owners), rows=rows, known=known)
        trainable = _thinned(labels, settings.seed) if trains else np.zeros(len(rows), dtype=bool)
        speed = feature_settings(settings).speed
        return cls(dataset, batch, labels, trainable, spans, settings.unmarked, speed)

    def require_contrast(self) -> None:
        """Raise `AcousticRotError` if all the training windows have the same classes.

        Otherwise, warn if a class has no negative examples, or if no window is background.
        """
        labels, root = self.labels.of_clips(np.flatnonzero(self.trainable)), self.dataset.root
        advice = _advice_on_background(self.dataset)
        if (labels.rows == labels.rows[:1]).all():
            raise AcousticRotError(
                f"{root}: every window holds the same classes, so there is nothing to tell "
                f"apart. {advice}"
            )
        has_negatives = (labels.known & ~labels.rows).any(axis=0)
        if lacking := labels.classes[~has_negatives & ~labels.known.all(axis=0)].tolist():
            warn(
                f"{root}: nobody has said no to {first_few(lacking)}, so the other reviewed "
                "sounds serve as negative examples. Add rows with the verdict no"
            )
        elif labels.rows.any(axis=1).all():
            warn(
                f"{root}: every window that is learned from holds some class, so the model will "
                f"detect one in silence and background too. {advice}"
            )

    def warn_of_scarce_data(self) -> None:
        """Warn of classes with too few positive or negative examples for reliable thresholds."""
        labels, clips, root = self.labels, self.dataset.clips, self.dataset.root
        groups, rare = self.dataset.groups[self.spans.owners], []
        for label, holds in zip(labels.classes.tolist(), labels.rows.T, strict=True):
            events = sum(label in event.labels for clip in clips for event in clip.events)
            recordings = len(set(groups[holds].tolist()))
            if recordings < _ENOUGH_RECORDINGS and events < _ENOUGH_EVENTS:
                rare.append(f"{label} ({recordings})")
        if rare:
            warn(
                f"{root}: scores and thresholds rest on too little data for the classes in few "
                f"recordings: {first_few(rare)}. Add more, to at least {_ENOUGH_RECORDINGS} a class"
            )
        absences = (labels.known & ~labels.rows).sum(axis=0)
        if rarely_absent := labels.classes[(absences > 0) & (absences < _ENOUGH_ABSENT)].tolist():
            warn(
                f"{root}: scores and thresholds rest on too little sound without "
                f"{first_few(rarely_absent)}, so expect far more false alarms. "
                f"{_advice_on_background(self.dataset)}"
            )

    def class_bands(self, edges: Floats) -> dict[str, tuple[float, float]]:
        """Return the range of frequencies in which each class stands out, as (low, high) in Hz.

        That is where its windows peak higher than other windows do. `edges` are those of the mel
        bands, in Hz, shape (bands + 2,). A class that is in every training window, or in none, is
        left out.
        """
        rows, levels = self._levels(len(edges) - 2)
        # Bands above the recordings' bandwidth are left out, since they lie at a floor that rises
        # with any loud call.
        bandwidth = np.median([each.bandwidth for each in self.spans[rows].traits])
        used = max(1, int(np.searchsorted(edges[2:], bandwidth)))
        medians, peaks = levels[:, 1, :used], levels[:, -1, :used]
        # A call stands out in time, and a steady sound among the bands, as a site's rumble does.
        among_bands = peaks - np.median(peaks, axis=1, keepdims=True)
        heights = peaks - medians + _STEADY_SHARE * among_bands
        heights -= np.median(heights, axis=1, keepdims=True)
        labels, owners, bands = self.labels, self.spans.owners[rows], {}
        for label, holds in zip(labels.classes.tolist(), labels.rows[rows].T, strict=True):
            if holds.any() and not holds.all():
                # The other windows of the class's own recordings are the best comparison, since
                # they share the other sounds of its sites.
                is_beside = ~holds & np.isin(owners, owners[holds])
                others = is_beside if 4 * is_beside.sum() >= holds.sum() else ~holds
                excess = heights[holds].mean(axis=0) - heights[others].mean(axis=0)
                # The range is the run of bands around the largest excess that reach half of it.
                runs = np.cumsum(is_low := excess < min(excess.max(), excess.max() / 2))
                low, high = np.flatnonzero(~is_low & (runs == runs[excess.argmax()]))[[0, -1]]
                bands[label] = round(float(edges[low]), 1), round(float(edges[high + 2]), 1)
        return bands

    def imputer(self, bands: int) -> HighBandImputer:
        """Return an object that fills in the high mel bands of recordings with too low a bandwidth.

        It is made from the training windows' background spectra, which have `bands` mel bands.
        """
        rows, levels = self._levels(bands)
        return HighBandImputer.of(levels[:, 0], levels[:, 1], self.spans[rows].traits)

    def _levels(self, bands: int) -> tuple[Ints, np.ndarray]:
        """Return the training windows' indices, and percentiles over time of their log-mel levels.

        The levels have shape (windows, percentiles, bands). The first percentile is the 10th, the
        second is the median, and the last is the maximum.
        """
        rows = np.flatnonzero(self.trainable)
        peaks = self.batch.take(rows, lambda batch: batch.streams["peaks"].means())
        return rows, peaks.reshape(len(rows), -1, bands)

    def rows(self, fold: Fold) -> Fold:
        """Return a train/test split of clip indices as the indices of those clips' time windows."""
        return Fold(*(np.flatnonzero(np.isin(self.spans.owners, side)) for side in fold))

    def clip(self, row: int) -> Clip:
        """Return the time window at index `row` as a clip of its own, with the window's labels."""
        owner = self.dataset.clips[self.spans.owners[row]]
        labels = self.labels.classes[self.labels.rows[row]]
        return window_clip(owner, self.spans.bounds[row], labels, self.speed)

    def outcome(self, classes: np.ndarray, decided: Decisions, rows: Ints, in_detail: bool) -> Any:
        """Return the decision scores and true labels of the windows `rows`, as a `WindowOutcome`.

        `decided` is a classifier's output for those windows, and `classes` names its columns.
        `in_detail` is ignored.
        """
        truth = self.labels.of_clips(rows)
        return WindowOutcome(classes, decided.decision_scores, truth, decided.closeness)

    def fit_head(
        self, folds: Folds, held_out: Validate, classes: np.ndarray, enough: int, tau: float
    ) -> Head:
        """Return the map from scores to each class's probability of presence, with its thresholds.

        It is fitted to the held-out recordings of `folds`, for the classifier's `classes`.
        `held_out` trains on a split of windows and returns the test results. `tau` is the kernel's
        width. `enough`, a number of clips to hold out, is ignored, since rare classes need more.
        """
        count = 0
        tested: list[tuple[Fold, WindowOutcome]] = []
        for fold in folds:
            if count < _ENOUGH_HELD_OUT:
                tested.append((fold, outcome := held_out(self.rows(fold))))
                count += outcome.truth.known.any(axis=1).sum()
        reach, limit = _novelty_limits([outcome for _, outcome in tested], tau)
        contexts = (SMOOTHING,) if CLAP_STREAMS.keys().isdisjoint(self.batch.streams) else _CONTEXTS
        # Labels without times cannot show what a neighbouring sound does to a time step.
        contexts = contexts if self.dataset.has_events else (0.0,)
        fits = [self._calibration(tested, classes, each, reach, limit) for each in contexts]
        return MultiLabelHead(min(fits, key=lambda fit: fit[1])[0])

    def _calibration(
        self,
        tested: Sequence[tuple[Fold, WindowOutcome]],
        classes: np.ndarray,
        context: float,
        reach: float,
        limit: float,
    ) -> tuple[PresenceCalibration, float]:
        """Return the calibration of `classes` on some held-out folds, and its log loss on them.

        `context` is the weight of a time step's neighbourhood, and `reach` and `limit` are the
        bounds on a window's novelty.
        """
        nothing = np.zeros((0, len(classes)), dtype=bool)
        steps = [(nothing.astype(float), nothing, nothing)]
        for fold, outcome in tested:
            is_trained = np.isin(classes, outcome.classes)
            for index, scan in self._scans(outcome.under(classes), outcome.closeness, fold.test):
                scores = discounted_scores(scan.decisions, reach, limit)
                timeline = Timeline.with_context(scan.spans.bounds, scores, context)
                clip = self.dataset.clips[index]
                truth, known = label_intervals(clip, timeline.bounds, classes, self.unmarked)
                steps.append((timeline.values, truth, known & is_trained))
        values, truth, known = map(np.concatenate, zip(*steps, strict=True))
        curve = PresenceCalibration.fit(values, truth, known, context)
        losses, _ = logistic_loss(curve.log_odds(values), truth, known)
        return curve._replace(reach=reach, limit=limit), float(losses.sum())

    def through_head(self, outcome: Any, head: Head, clips: Ints) -> list[ClipScores]:
        """Return each clip's class probabilities over time, with the thresholds for detection.

        `clips` indexes the dataset, `outcome` holds the decision scores of those clips' windows,
        and the calibration `head` turns them into probabilities.
        """
        thresholds, results = head.thresholds(len(outcome.classes)), []
        for index, scan in self._scans(outcome.decision_scores, outcome.closeness, clips):
            excluded = self.dataset.clips[index].source.excluded
            timeline = head.timeline(head.window_scores(scan), excluded)
            results.append(ClipScores(index, outcome.classes, timeline, thresholds))
        return results

    def _scans(
        self, scores: Floats, closeness: Floats | None, clips: Ints
    ) -> Iterator[tuple[int, Scan]]:
        """Yield (clip index, its windows' times and scores) for each of the indices `clips`.

        `scores` (windows, classes) covers those clips' windows in order. So does `closeness`, if
        given, which is the log of each window's kernel value with its nearest support vector.
        """
        spans = self.spans[np.isin(self.spans.owners, clips)]
        decisions = Decisions.of_decision_scores(scores, closeness)
        scan = Scan(spans, decisions, np.zeros(len(spans), dtype=int))
        for own in scan.spans.by_clip():
            yield int(scan.spans.owners[own.start]), scan[own]


def window_clip(owner: Clip, bounds: Floats, labels: np.ndarray, speed: float) -> Clip:
    """Return the part of the clip `owner` within `bounds`, in seconds, as a clip with these labels.

    For audio, the end is extended to that of the last analysis frame, so that reading the clip
    gives exactly the window's frames. Frames are `speed` times as short as usual.
    """
    start, end = bounds.tolist()
    end += 0 if owner.source.is_spectrogram else (FRAME_SECONDS - 1 / FRAMES_PER_SECOND) / speed
    source = replace(owner.source, span=(start, round(end, 6)), excluded=())
    return owner._replace(source=source, labels=tuple(labels.tolist()), events=())


def choose_windows(dataset: Dataset, seconds: Sequence[float], settings: Settings) -> Windows:
    """Return and report the length and hop, in seconds, of the windows that a detector learns from.

    The hop is half the length. Unless `settings.segment` gives it, the length is about half that of
    the median annotated event. If the labels have no times, it is the median of the clips' lengths,
    `seconds`, since a label may then be anywhere in its clip.
    """
    lengths = [e.end - e.start for clip in dataset.clips for e in clip.events if e.labels]
    # A higher `speed` shortens the limits on the length in proportion.
    speed = feature_settings(settings).speed
    if settings.segment:
        length, cause = settings.segment, "as --segment asks"
    elif lengths:
        length = float(np.clip(round(speed * np.median(lengths)) / 2, _SHORTEST, _LONGEST)) / speed
        cause = f"for events of about {np.median(lengths):.2g} s"
    else:
        typical = round(speed * float(np.median(seconds)), 1)
        length, cause = max(0.1, min(typical, _LONGEST_UNTIMED)) / speed, "like the clips"
    inform(f"windows: {length:g} s, {cause}, every {length / 2:g} s")
    is_annotated = lengths and any(clip.covers != () for clip in dataset.clips)
    if is_annotated and settings.unmarked == "background":
        inform(
            "unmarked time is background; if only some events were marked, add --unmarked ignore"
        )
    elif is_annotated:
        inform("unmarked time is not used, except in recordings whose label file is empty")
    return Windows(length, length / 2)


def in_segments(dataset: Dataset, seconds: Sequence[float], count: int) -> Dataset:
    """Return a one-recording dataset with each clip cut into `count` parts that can be held out.

    `seconds` holds the clips' lengths. A dataset with several recordings, with folds of its own, or
    without timed events is returned unchanged.
    """
    if len(set(dataset.groups)) > 1 or dataset.folds or not dataset.has_events:
        return dataset
    warn(
        f"{dataset.root}: the data has one recording, so its parts are "
        "held out in turn, which flatters the scores and the probabilities. Add other recordings"
    )
    pieces = []
    for clip, length in zip(dataset.clips, seconds, strict=True):
        edges = np.linspace(0, length, count + 1).round(1).clip(max=length).tolist()
        pieces.append([_segment(clip, span, k) for k, span in enumerate(pairwise(edges), start=1)])
    return dataset.replacing(pieces)


def _novelty_limits(held_out: Sequence[WindowOutcome], tau: float) -> tuple[float, float]:
    """Return the novelty beyond which a window's scores fade, and that beyond which it is rejected.

    Novelty is the distance to the nearest support vector, divided by the kernel's width `tau`. The
    bounds come from quantiles of the held-out windows. Both are 0, which turns them off, if those
    are too few, or for the GMM baseline, which has no support vectors.
    """
    closeness = [each.closeness for each in held_out if each.closeness is not None]
    if not closeness:
        return 0.0, 0.0
    holds = np.concatenate([each.truth.rows.any(axis=1) for each in held_out])
    return novelty_limits(-np.concatenate(closeness), holds, tau)


def _advice_on_background(dataset: Dataset) -> str:
    """Return a sentence on how to add negative examples, in the terms of this dataset's layout."""
    if "verdict" in dataset.columns:
        return "Add rows with the verdict no"
    if "class" in dataset.columns:
        return "Add recordings of background alone, in rows that say no to every class"
    place = {
        "folders": "in a folder named 'nothing'",
        "annotations": "each beside an empty .txt file of its name",
        "files": "with a row of zeros each",
    }.get(dataset.layout, "in rows with the label 'nothing'")
    return f"Add recordings of background alone, {place}"


def _segment(clip: Clip, span: tuple[float, float], number: int) -> Clip:
    """Return the part of a clip from `span[0]` to `span[1]` seconds, with the events in it.

    Its group is named "<group>, part <number>", so cross-validation treats it as another recording.
    """
    events = tuple(e for e in clip.events if e.start < span[1] and e.end >= span[0])
    labels = tuple(sorted(clip.untimed_labels.union(*(event.labels for event in events))))
    source, group = replace(clip.source, span=span), f"{clip.group}, part {number}"
    seconds = span[1] - span[0]
    return clip._replace(source=source, labels=labels, events=events, group=group, seconds=seconds)


def _thinned(labels: Labels, seed: int) -> Bools:
    """Return a mask of the windows to train on: those with a known label, up to a fixed number.

    Any excess is dropped at random, with `seed`, and windows of background go first.
    """
    known, has_class = np.asarray(labels.known.any(axis=1)), labels.rows.any(axis=1)
    if known.sum() <= _MOST_TRAINED:
        return known
    rng, kept = np.random.default_rng(seed), np.zeros_like(known)
    positive, background = np.flatnonzero(known & has_class), np.flatnonzero(known & ~has_class)
    room = max(_MOST_TRAINED - len(positive), int(_BACKGROUND_SHARE * _MOST_TRAINED))
    kept[rng.permutation(background)[:room]] = True
    kept[rng.permutation(positive)[: _MOST_TRAINED - kept.sum()]] = True
    inform(f"training on {kept.sum():,} of {known.sum():,} windows, drawn at random")
    return kept

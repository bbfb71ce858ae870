"""The first stage of `search`, `train` and `kernel`: from datasets to labelled features."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.datasets.folds import require_classes, with_copies_together, with_folds
from acoustic_rot.datasets.held_out import (
    apart_from_training,
    warn_of_doubtful_labels,
    without_training_clips,
)
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.multi_label import event_warning
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.batch import Batch
from acoustic_rot.encoders.catalogue import (
    CLAP_STREAMS,
    NETWORK_STREAMS,
    PAIR_STREAMS,
    STREAMS,
    any_learned,
)
from acoustic_rot.encoders.combined import Augmentation, CombinedEncoder, mono_rows
from acoustic_rot.encoders.conditions import Conditions, warn_of_confounded_rates, warn_of_flaws
from acoustic_rot.encoders.duplicates import duplicated_clips, fingerprints
from acoustic_rot.encoders.extraction import Extractor
from acoustic_rot.encoders.networks.network import ClapNetwork, open_clap, open_network
from acoustic_rot.encoders.screening import ScreeningResult, UsableClip, refuse_or_skip, screen
from acoustic_rot.errors import AcousticRotError, BadFile, first_few, warn
from acoustic_rot.features.reading import Decoded
from acoustic_rot.features.settings import FeatureSettings, Windows
from acoustic_rot.features.spectrum import band_edges
from acoustic_rot.features.traits import Flaw, Traits
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.names import ClassNames
from acoustic_rot.learn.unlabelled import Unlabelled
from acoustic_rot.learn.windows import WindowExamples, choose_windows, in_segments
from acoustic_rot.model.prior import EMBEDDING
from acoustic_rot.settings.keys import (
    Settings,
    feature_settings,
    is_given,
    mixture_settings,
    uses_clap,
)
from acoustic_rot.util.arrays import Floats
from acoustic_rot.workflow.run import MOST_AUGMENTED, Run
from acoustic_rot.workflow.unlabelled import unlabelled_dataset

# At most about this many windows are augmented. They overlap, so fewer are needed than of clips.
_MOST_AUGMENTED_WINDOWS = 1000


class Prepared(NamedTuple):
    """A run's features and labels, with what a model needs to encode new clips in the same way.

    Attributes
    ----------
    training, test
        The examples to train on, and those of the test set if there is one.
    encoder
        The encoder for new clips, which does not augment them.
    bands
        The number of mel bands that new clips must have.
    conditions
        A summary of the training audio, such as its lengths and sample rates.
    skipped
        The unusable files that were left out.
    windows
        The length and hop of the windows if the data is multi-label, and otherwise None.
    unlabelled
        The unlabelled clips to learn from, or None if there are none.
    class_bands
        The range of frequencies in which each class stands out, in Hz. It may be empty, and always
        is for single-label data.
    """

    training: Examples
    test: Examples | None
    encoder: CombinedEncoder
    bands: int
    conditions: Conditions
    skipped: list[BadFile]
    windows: Windows | None
    unlabelled: Unlabelled | None
    class_bands: dict[str, tuple[float, float]]

    def record(self) -> TrainingRecord:
        """Return digests of the training audio, by which overlap with a test set is found later."""
        others = self.unlabelled.rows.dataset.clips if self.unlabelled else ()
        return TrainingRecord.of(self.training.dataset, others)

    def clip(self, row: int) -> Clip:
        """Return training example number `row`, a whole clip or one window of it, as a clip.

        Unlabelled examples are numbered after the labelled ones. They are returned without any
        label, even if training gave them a pseudo-label.
        """
        if (other := row - len(self.training.batch)) < 0:
            return self.training.clip(row)
        assert self.unlabelled
        return self.unlabelled.rows.clip(other)


def prepare(
    run: Run,
    training: Dataset,
    test: Dataset | None = None,
    *,
    unlabelled: Sequence[Clip] = (),
    declared: Descriptions | None = None,
    needs_folds: bool = False,
    check: Callable[[Run, Dataset, Dataset | None], None] | None = None,
) -> Prepared:
    """Check the recordings of the datasets, and extract their features.

    The result holds the features and labels of the training, test and unlabelled data, the feature
    extractor for new clips, and the files that were skipped. The checks come first as far as they
    can, so that a run fails before its long work.

    Parameters
    ----------
    unlabelled
        Clips to learn from without labels.
    declared
        The descriptions of classes that the user named, which need no clips.
    needs_folds
        Whether to make cross-validation folds if the training set has none.
    check
        A function that raises an error if the run cannot go on. It is called with the run and the
        two datasets, before and after their files are checked. The default requires that they can
        be trained on, and may switch `run.settings` to a Nyström approximation so that they fit.
    """
    settings, check = run.settings, check or partial(_require_trainable, declared=declared or {})
    check(run, training, test)
    encoder, clips = encoder_of(run), [*training.clips, *(test.clips if test else ())]
    if unlabelled:
        require_learned_cost(encoder, "unlabelled")
    # All clips are checked at once, so that one message lists every bad file.
    screened, skipped = screen_clips(run, [*clips, *unlabelled], encoder.features)
    usable = [each for index, each in screened.good.items() if index < len(training.clips)]
    _warn_of_annotations(training, usable, screened.note, settings)
    test = test and usable_clips(test, screened, len(training.clips), settings)
    training = with_copies_together(usable_clips(training, screened, 0, settings))
    windows = None
    if settings.multi_label:
        windows = choose_windows(training, [each.seconds for each in usable], settings)
        training = in_segments(training, [each.seconds for each in usable], settings.folds)
    check(run, training, test)
    if needs_folds:
        training = with_folds(training, settings.folds, settings.seed)
    if test:
        test = apart_from_training(test, TrainingRecord.of(training))
        warn_of_doubtful_labels(test, training.labels.classes.tolist())

    encoder = encoder.with_features(bands=screened.audio_bands)
    if windows and not Extractor(encoder, run.workers, run.store).is_on_disk:
        run.require_room_for_windows(_row_count(training, windows), windows.length)
    trained = encoded_examples(run, training, encoder, windows)
    trained.names = class_names(run, encoder, declared or {}, trained.labels)
    if isinstance(trained, WindowExamples):
        trained.require_contrast()
        trained.warn_of_scarce_data()
    names, traits = names_and_traits(trained)
    warn_of_confounded_rates(names, traits, trained.labels.names.tolist())
    conditions = Conditions.of(traits, robust=settings.robust and any_learned(encoder.streams))
    others = [each for index, each in screened.good.items() if index >= len(clips)]
    pool = _unlabelled(run, others, trained, encoder, windows) if unlabelled else None
    if run.settings.landmarks != settings.landmarks:
        warn(
            f"{training.root}: the exact kernel would not fit on this machine, so it is "
            f"approximated with {run.settings.landmarks:,} landmarks. --landmarks N sets how many"
        )
    if settings.adaptive and not windows:
        encoder = replace(encoder, focus=conditions.most_seconds)
    if settings.adaptive and 0 < conditions.most_rate < encoder.features.rate:
        encoder = encoder.with_features(most_rate=conditions.most_rate)
    if settings.channel == "both":
        encoder = replace(encoder, mono_defaults=_mono_defaults(trained))
    bands = {}
    if isinstance(trained, WindowExamples) and conditions.least_rate and "peaks" in encoder.streams:
        encoder = replace(encoder, imputer=trained.imputer(screened.bands))
        bands = trained.class_bands(band_edges(encoder.features))
    tested = None
    if test:
        known = trained.batch.take(trained.everything.train, fingerprints)
        tested = held_out_examples(run, test, encoder, windows, known, fingerprints)
        conditions.warn_of_outliers(*names_and_traits(tested), levelled=encoder.features.levelled)
    run.decoded = Decoded()  # This frees the spectrograms that extraction did not take.
    return Prepared(
        trained, tested, encoder, screened.bands, conditions, skipped, windows, pool, bands
    )


def screen_clips(
    run: Run, clips: Sequence[Clip], features: FeatureSettings, bands: int | None = None
) -> tuple[ScreeningResult, list[BadFile]]:
    """Check that the clips' files can be analysed, and return (the findings, the files to skip).

    The findings hold the usable clips with their durations, by index in `clips`. An unusable file
    is an error, unless the setting `skip_bad` is on. `bands` is the number of mel bands that the
    clips must have, or None for the most common number.
    """
    any_length = bool(run.settings.segment or run.settings.multi_label)
    screened = screen(
        clips,
        features,
        run.threads,
        run.store,
        bands=bands,
        any_length=any_length,
        decoded=None if any_length else run.decoded,
        identifies=True,
    )
    refuse_or_skip(screened, skip_bad=run.settings.skip_bad)
    return screened, list(dict.fromkeys(screened.bad.values()))


def held_out_examples(
    run: Run,
    test: Dataset,
    encoder: CombinedEncoder,
    windows: Windows | None,
    trained: Floats,
    fingerprints_of: Callable[[Batch], Floats],
) -> Examples:
    """Return a test set's features and labels, without labelled copies of training audio.

    Duplicates are found by their features, whatever their names. `fingerprints_of` gives a short
    vector for each clip or window of a batch, and `trained` holds those of the training set.
    `windows` is the length and hop for multi-label data, or None for whole clips.
    """
    tested = _examples(run, test, encoder, windows, trains=False)
    own = tested.batch.take(tested.everything.train, fingerprints_of)
    duplicates = duplicated_clips(own, tested.batch.spans, trained, encoder.streams)
    kept = without_training_clips(test, duplicates)
    return tested if kept is test else _examples(run, kept, encoder, windows, trains=False)


def encoder_of(run: Run) -> CombinedEncoder:
    """Return the feature extractor for the run's settings, loading any pretrained network."""
    settings = run.settings
    opened = open_clap if uses_clap(settings) else open_network
    network = opened(settings.embed, store=run.store) if settings.embed else None
    names = stream_names(settings, network.layers if network else 0)
    streams = dict.fromkeys(names, mixture_settings(settings))
    means_only = [*settings.averaged, *PAIR_STREAMS, *CLAP_STREAMS]
    averaged = tuple(name for name in streams if name in means_only and STREAMS[name].cost)
    features = replace(feature_settings(settings), keeps_samples=bool(network))
    features = replace(features, in_context=uses_clap(settings) and settings.multi_label)
    return CombinedEncoder(features, streams, averaged, network=network)


def class_names(
    run: Run, encoder: CombinedEncoder, declared: Descriptions, labels: Labels
) -> ClassNames | None:
    """Return the words that are to give a classifier prior scores, or None if it can use none.

    A class of `labels` that is not among the `declared` ones is described by its name. Only kernel
    ridge regression on single labels, with CLAP's embedding, uses names.
    """
    settings, network = run.settings, encoder.network
    if settings.multi_label or settings.loss != "squared" or EMBEDDING not in encoder.streams:
        return None
    assert isinstance(network, ClapNetwork)
    descriptions = {label: (label,) for label in labels.classes.tolist()} | declared
    return ClassNames(descriptions, frozenset(declared), network, settings.floor_db, run.store)


def stream_names(settings: Settings, layers: int = 1) -> list[str]:
    """Return the names of all the streams, or kinds of feature, that the settings ask for.

    They are those listed in `settings.streams`, the binaural ones if `settings.channel` is "both",
    and one for each of the `layers` of a pretrained network whose streams are not listed.
    """
    of_network = (
        list(NETWORK_STREAMS)[:layers] if settings.embed and not uses_clap(settings) else []
    )
    return [*settings.streams, *of_network, *(PAIR_STREAMS if settings.channel == "both" else ())]


def require_learned_cost(encoder: CombinedEncoder, what: str) -> None:
    """Raise an error unless some feature of the encoder has a transport cost learned from data.

    `what` names the option or command that needs this, and begins the message.
    """
    if not any_learned(encoder.streams):
        raise AcousticRotError(f"{what}: this needs a learned ground cost. Use --preset best")


def _augmentation(settings: Settings, count: float) -> Augmentation | None:
    """Return the data augmentation for a training set of `count` clips or windows.

    It gives the share of them to augment, whether they may be cropped, and the seed. The result is
    None unless the setting `robust` is on.
    """
    if not settings.robust:
        return None
    most = _MOST_AUGMENTED_WINDOWS if settings.multi_label else MOST_AUGMENTED
    # The share is a power of two, so that a few more clips do not invalidate the cache.
    share = min(1.0, 2.0 ** math.floor(math.log2(most / count)))
    return Augmentation(share, not settings.multi_label, settings.seed)


def _row_count(dataset: Dataset, windows: Windows | None) -> float:
    """Return the number of clips or, if `windows` is given, about how many windows they yield.

    The windows are taken to overlap by half.
    """
    seconds = sum(clip.seconds for clip in dataset.clips)
    return seconds / (windows.length / 2) if windows else len(dataset.clips)


def _mono_defaults(trained: Examples) -> dict[str, tuple[float, ...]]:
    """Return the training mean of each kind of binaural feature, by name, to use for mono input.

    If some or all training clips are mono, warn of that and return an empty dict.
    """

    def of_pair(batch: Batch) -> Batch:
        return Batch({name: batch.streams[name] for name in PAIR_STREAMS})

    spans, root = trained.batch.spans, trained.dataset.root
    streams = trained.batch.take(trained.everything.train, of_pair).streams
    is_stereo = ~mono_rows(streams)
    mono = set(spans.owners[spans.flaws != Flaw.SILENT]) - set(spans.owners[is_stereo])
    if not is_stereo.any():
        warn(f"{root}: no clip has two channels that differ, so --channel both adds nothing")
    elif mono:
        names = first_few((trained.dataset.clips[at].name for at in mono), 3)
        warn(
            f"{root}: some clips have one channel, or two equal ones: {names}. If those are of "
            "some classes only, the model learns that in place of the sound; use --channel mid"
        )
    else:
        means = {name: own.points[is_stereo].mean(axis=0) for name, own in streams.items()}
        return {name: tuple(mean.tolist()) for name, mean in means.items()}
    return {}


def _warn_of_annotations(
    dataset: Dataset, usable: list[UsableClip], note: str, settings: Settings
) -> None:
    """Warn if the labelled intervals look like sound events, although they are read as whole clips.

    They do if classes overlap, or if they cover little of their files. This is not checked if the
    user set `multi_label`. `note` is a message that short intervals were widened, or "", and is
    given in the same warning.
    """
    seconds = {each.clip.file: each.file_seconds for each in usable}
    is_decided = is_given(settings, "multi_label")
    cause = "" if is_decided else event_warning([each.clip for each in usable], seconds)
    if note or cause:
        warn(f"{dataset.root}: " + ". Also, ".join(filter(None, [note, cause])))


def _require_trainable(
    run: Run, training: Dataset, test: Dataset | None, *, declared: Descriptions
) -> None:
    """Raise an error if `training` has too few classes, or if its kernel cannot fit in memory.

    If only a Nyström approximation fits, `run.settings` is changed to use one. `test` is ignored.
    The `declared` classes count without clips.
    """
    if len({*declared, *training.labels.classes}) < 2:
        require_classes(training)
    if not training.multi_label:  # Windows are subsampled and get landmarks later, if need be.
        run.fit_kernel_in_memory(len(training.clips))


def usable_clips(
    dataset: Dataset, screened: ScreeningResult, first: int, settings: Settings
) -> Dataset:
    """Return the dataset without the clips that the file check `screened` found unusable.

    `first` is the index of the dataset's first clip among all that were checked. Single-label clips
    are also cut into pieces of `settings.segment` seconds, if that is set. Raise an error if no
    clip is usable.
    """
    usable = [screened.good.get(first + index) for index in range(len(dataset.clips))]
    if not any(usable):
        raise AcousticRotError(f"{dataset.root}: none of its files can be used")
    segment = None if settings.multi_label else settings.segment
    return dataset.replacing([each.segments(segment) if each else [] for each in usable])


def _examples(
    run: Run, dataset: Dataset, encoder: CombinedEncoder, windows: Windows | None, *, trains: bool
) -> Examples:
    """Extract a dataset's features, warn of flawed audio, and return them with their labels.

    There is one example for each clip or, if `windows` gives a length and hop, for each window.
    `trains` says whether those windows are for training rather than testing.
    """
    batch = Extractor(encoder, run.workers, run.store, windows, run.decoded).chunked(dataset.clips)
    spans = batch.spans
    warn_of_flaws(dataset.names, [spans[own].overall_traits() for own in spans.by_clip()])
    if windows:
        return WindowExamples.of_windows(dataset, batch, run.settings, trains=trains)
    return Examples.of_clips(dataset, batch)


def _unlabelled(
    run: Run,
    usable: list[UsableClip],
    beside: Examples,
    encoder: CombinedEncoder,
    windows: Windows | None,
) -> Unlabelled | None:
    """Return the features of the unlabelled clips `usable`, for semi-supervised training.

    They are cut to resemble the labelled training set `beside`, and audio that it already labels is
    left out. If nothing remains, warn and return None.
    """
    settings, labelled = run.settings, beside.dataset.clips
    dataset = unlabelled_dataset(usable, labelled, settings.segment, windows, settings.seed)
    if not dataset.clips:
        warn("unlabelled: each clip is unusable or already labelled, so these clips add nothing")
        return None
    if not windows:
        run.fit_kernel_in_memory(len(labelled) + len(dataset.clips))
    return Unlabelled(encoded_examples(run, dataset, encoder, windows), beside)


def encoded_examples(
    run: Run, dataset: Dataset, encoder: CombinedEncoder, windows: Windows | None = None
) -> Examples:
    """Extract the features of a training set, and return them with whatever labels its clips have.

    There is one example for each clip or, if `windows` gives a length and hop, for each window. If
    a transport cost is to be learned, the result also holds what that needs: the variation of the
    features within each clip, and any augmented copies.
    """
    if any_learned(encoder.streams):
        augmentation = _augmentation(run.settings, _row_count(dataset, windows))
        encoder = replace(encoder, for_training=True, augmentation=augmentation)
    return _examples(run, dataset, encoder, windows, trains=True)


def names_and_traits(examples: Examples) -> tuple[list[str], list[Traits]]:
    """Return two lists with an item for each example (clip or window): clip names and conditions.

    The conditions are the duration, level, bandwidth, sample rate and any fault, such as silence.
    """
    names, spans = examples.dataset.names, examples.batch.spans
    return [names[owner] for owner in spans.owners.tolist()], spans.traits

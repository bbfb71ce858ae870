"""Draw the sample of windows that an index learns its embedding from.

Some of the windows are also augmented with a simulated recorder. The batches' `deltas` hold the
change that this makes to their features, from which the `RecorderAdapter` is learned.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from acoustic_rot.audio.source import Source, Span
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.encoders.batch import Batch, ExtraPoints
from acoustic_rot.encoders.catalogue import SPECTROGRAM_STREAMS
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.parallel import TASK_SECONDS, ReadOutcome, SoundMap
from acoustic_rot.errors import BadFile, BadFileError
from acoustic_rot.features.augmentation import by_any_recorder
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.imputation import HighBandImputer
from acoustic_rot.features.reading import Sound, read_sounds, sounds_within
from acoustic_rot.features.settings import FeatureSettings, Windows
from acoustic_rot.features.traits import Flaw
from acoustic_rot.index.database import file_stamp
from acoustic_rot.index.space import SAMPLE_WINDOWS
from acoustic_rot.model.scanner import rough_seconds
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats

# The sample comes from at most this many recordings.
_SAMPLE_FILES = 800
# A collection of up to this many windows is encoded whole and held in memory, at 18 kB a window.
_MOST_HELD = 16_000
# A larger one is sampled in excerpts that last this many window lengths. A network hears five of
# the usual windows at once.
_EXCERPT_WINDOWS = 5
# The imputer of high bands learns from about this many windows, of at most this many recordings.
# Consecutive windows are much alike, so one recording gives at most the last number.
_IMPUTER_WINDOWS = 800
_IMPUTER_FILES = 40
_IMPUTER_WINDOWS_A_FILE = 100
# One in this many of the sample's windows is augmented.
_AUGMENTED_EVERY = 3
# No recording takes fewer bytes a second. This bounds the duration of a file that declares none.
_LEAST_BYTES_A_SECOND = 1000
_ONLY_SILENCE = "the file holds nothing but silence"

# A recording's windows in the sample, or the reason why it has none.
_Drawn = Batch | BadFile


class EncodedRecording(NamedTuple):
    """The features of all of a recording's windows.

    Attributes
    ----------
    stamp : (int, int)
        The file's `file_stamp` from before it was read.
    parts : list of Batch
        The windows, in the order of time.
    reading : ReadOutcome
        How the reading ended, including any error.
    """

    stamp: tuple[int, int]
    parts: list[Batch]
    reading: ReadOutcome


@dataclass
class KnownFiles:
    """What has been computed of each file during one build, so that it is not computed again.

    Attributes
    ----------
    encoded : dict of str to EncodedRecording
        The recordings that were encoded whole for the sample, by `Clip.file`.
    """

    encoded: dict[str, EncodedRecording] = field(default_factory=dict)
    _seconds: dict[str, float] = field(default_factory=dict)

    def seconds(self, clip: Clip) -> float:
        """Return an estimate of the clip's duration in seconds, or 0 if unknown, cached by file."""
        if clip.file not in self._seconds:
            self._seconds[clip.file] = rough_seconds(clip)
        return self._seconds[clip.file]


class Sampler:
    """A sampler of the windows of a collection, which leaves what it computes in `known`."""

    def __init__(
        self, encoder: CombinedEncoder, windows: Windows, workers: Workers, known: KnownFiles
    ) -> None:
        self._encoder, self._windows = replace(encoder, for_training=True), windows
        self._workers, self._known = workers, known

    def draw(self, clips: Sequence[Clip], seed: int) -> list[Batch]:
        """Return the features of a random sample of windows, from which to learn an embedding.

        There is one batch of non-silent windows for each usable recording, of at most 800 drawn
        from `clips`. More are drawn only if none of those is usable. If none at all is, this raises
        `BadFileError`.
        """
        rng = np.random.default_rng(seed)
        order, bad = rng.permutation(len(clips)), list[BadFile]()
        for first in range(0, len(clips), _SAMPLE_FILES):
            drawn = [clips[at] for at in order[first : first + _SAMPLE_FILES]]
            seconds = np.array([self._known.seconds(clip) for clip in drawn])
            undeclared = (Path(drawn[at].file) for at in np.flatnonzero(seconds == 0))
            undeclared_seconds = sum(p.stat().st_size for p in undeclared) / _LEAST_BYTES_A_SECOND
            count = (seconds.sum() + undeclared_seconds) / (self._windows.length / 2)
            if len(drawn) == len(clips) and count <= _MOST_HELD:
                found = self._all_windows(drawn, seconds, count)
            else:
                found = self._some_windows(drawn, seconds, rng)
            bad += [each for each in found if isinstance(each, BadFile)]
            if batches := [each for each in found if isinstance(each, Batch)]:
                return batches
        raise BadFileError(bad)

    def _all_windows(self, clips: list[Clip], seconds: Floats, count: float) -> list[_Drawn]:
        """Extract the features of every window of the clips, and keep them for indexing later.

        Return, for each clip, a batch of its non-silent windows, or a `BadFile` if it is unusable.
        `seconds` holds the clips' durations. `count` estimates their total number of windows, and
        so decides what share of them is augmented.
        """
        encoder, encoded = self._encoder, self._known.encoded
        every = round(_AUGMENTED_EVERY * max(1, count / SAMPLE_WINDOWS))
        encode = partial(_encode_with_deltas, encoder, every)
        job = SoundMap(encode, encoder.features, self._windows, TASK_SECONDS)
        workers = encoder.workers_for(seconds, self._workers)
        stamps = [file_stamp(Path(clip.file)) for clip in clips]
        for at, parts, reading in job.run([clip.source for clip in clips], workers, "indexing"):
            encoded[clips[at].file] = EncodedRecording(stamps[at], parts, reading)
        return [
            encoded[clip.file].reading.bad
            or _without_silence(clip.source, Batch.concatenate(encoded[clip.file].parts))
            for clip in clips
        ]

    def _some_windows(self, clips: list[Clip], seconds: Floats, rng: Generator) -> list[_Drawn]:
        """Extract features from random excerpts of the clips, about 4000 windows in all.

        Return, for each clip that got an excerpt, a batch of its non-silent windows, or a `BadFile`
        if it is unusable. `seconds` holds the clips' durations.
        """
        sample_seconds = min(SAMPLE_WINDOWS * self._windows.length / 2, seconds.sum())
        tasks = list(_excerpts(clips, seconds, self._windows, rng))
        workers = self._encoder.workers_for([sample_seconds], self._workers)
        encode = partial(_encode_excerpts, self._encoder, self._windows)
        with progress("learning the distance", len(tasks)) as advance:
            return workers.map(encode, tasks, advance)


def learn_imputer(
    clips: Sequence[Clip], features: FeatureSettings, windows: Windows, threads: Workers
) -> HighBandImputer | None:
    """Return an imputer of missing high bands, from the first windows of some of the audio `clips`.

    The result is None if those hold no sound.
    """
    chosen = clips[:: -(-len(clips) // _IMPUTER_FILES)]
    count = min(_IMPUTER_WINDOWS // len(chosen), _IMPUTER_WINDOWS_A_FILE)

    def first_windows(clip: Clip) -> list[Sound]:
        sounds = read_sounds([clip.source], replace(features, keeps_samples=False), windows)
        with suppress(BadFileError):  # The file is reported when it is indexed.
            return [own for _, own in islice(sounds, count)]
        return []

    sounds = [
        s for own in threads.map(first_windows, zip(chosen)) for s in own if not s.traits.flaw
    ]
    if not sounds:
        return None
    levels = np.array([np.percentile(sound.log_mel, [10, 50], axis=0) for sound in sounds])
    imputer = HighBandImputer.of(levels[:, 0], levels[:, 1], [sound.traits for sound in sounds])
    # A window that reaches higher than the others may hold just the rare call that is looked for.
    return replace(imputer, widest=features.rate)


def _excerpts(
    clips: Sequence[Clip], seconds: Floats, windows: Windows, rng: Generator
) -> Iterator[tuple[Source, list[Span] | None]]:
    """Draw random excerpts of about 4000 windows in all, and yield them by recording.

    Each item is (audio source, list of (start, end) in seconds), where None in place of the list
    means the whole of a short recording. Excerpts last five window lengths, and are allotted by
    systematic sampling in proportion to `seconds`, the clips' durations.
    """
    length = _EXCERPT_WINDOWS * windows.length
    share = min(1.0, SAMPLE_WINDOWS * windows.length / 2 / max(seconds.sum(), 1e-9))
    counts = np.maximum(seconds // length, 1).astype(int)
    reached = np.cumsum(np.r_[rng.random(), share * counts]).astype(int)
    for clip, count, wanted in zip(clips, counts.tolist(), np.diff(reached).tolist(), strict=True):
        starts = length * np.sort(rng.permutation(count)[:wanted])
        if wanted:
            spans = [(start, start + length) for start in starts.tolist()]
            yield clip.source.portable(), spans if count > 1 else None


def _encode_excerpts(
    encoder: CombinedEncoder, windows: Windows, source: Source, spans: list[Span] | None
) -> _Drawn:
    """Return a `Batch` with the feature vectors and times of a recording's non-silent windows.

    Only windows within `spans`, which are (start, end) in seconds, are encoded. None means the
    first 4000 windows. A recording that is unreadable or wholly silent gives a `BadFile` instead.
    """
    try:
        if spans:
            sounds = list(sounds_within(source, spans, encoder.features, windows))
        else:
            found = read_sounds([source], encoder.features, windows)
            sounds = [sound for _, sound in islice(found, SAMPLE_WINDOWS)]
    except BadFileError as error:
        return error.files[0]
    if not sounds:
        return BadFile(str(source.origin), _ONLY_SILENCE)
    return _without_silence(source, _encode_with_deltas(encoder, _AUGMENTED_EVERY, sounds))


def _encode_with_deltas(encoder: CombinedEncoder, every: int, sounds: list[Sound]) -> Batch:
    """Return the features of the audio windows `sounds`, and how a change of recorder moves them.

    One window in `every` is also passed through a simulated recorder, and the change in its
    features goes into the result's `deltas`. Whether and how that is done depends on the window
    alone, and so not on how the work is shared among workers.
    """
    batch = encoder.batch(sounds)
    is_drawn, augmented = np.zeros(len(sounds), dtype=bool), []
    for at, sound in enumerate(sounds):
        if round(sound.start / (sound.end - sound.start) * 2) % every == 0:
            rng = np.random.default_rng(int(abs(sound.log_mel.mean()) * 1e4))
            log_mel = floored(by_any_recorder(sound.log_mel, rng), encoder.features.floor_db)
            augmented.append(sound._replace(log_mel=log_mel))
            is_drawn[at] = True
    # A network hears the samples, which the simulated recorder has not changed.
    before, of_spectrogram = batch[is_drawn].streams, encoder.only(SPECTROGRAM_STREAMS)
    after = of_spectrogram.batch(augmented).streams if augmented and of_spectrogram.streams else {}
    deltas = {
        name: ExtraPoints(is_drawn.astype(int), after.get(name, own).points - own.points)
        for name, own in before.items()
    }
    return Batch(batch.streams, batch.spans, batch.offsets_in_clip, deltas)


def _without_silence(source: Source, batch: Batch) -> _Drawn:
    """Return `batch` without its silent windows, or a `BadFile` for `source` if all are silent."""
    assert batch.spans
    if (has_sound := batch.spans.flaws != Flaw.SILENT).all():
        return batch
    return batch[has_sound] if has_sound.any() else BadFile(str(source.origin), _ONLY_SILENCE)

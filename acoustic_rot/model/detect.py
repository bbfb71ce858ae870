"""Finding events in many recordings. A bad file costs only its own."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.classify.prediction import UNCALIBRATED, Event
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.decoding.ffmpeg import declared_seconds
from acoustic_rot.errors import AcousticRotError, BadFile
from acoustic_rot.extraction.screening import warn_of_remarks
from acoustic_rot.features.settings import FRAMES_PER_SECOND, Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.model.predict import Predictor, Solves
from acoustic_rot.model.scan import Scan, Scanner
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import digest
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_number

Advance: TypeAlias = Callable[[float], None]

_EVEN_ODDS = 0.5
# A task of whole files has at most so many, or so many bytes.
_MOST_FILES, _MOST_BYTES = 32, 16_000_000


class Detections(NamedTuple):
    """The events of one recording, or why it cannot be used."""

    clip: Clip
    events: list[Event]
    seconds: float = 0.0
    bad: BadFile | None = None
    traits: Traits | None = None
    remark: str = ""


@dataclass(frozen=True)
class Detector:
    predictor: Predictor
    windows: Windows
    thresholds: Floats

    @classmethod
    def of(cls, predictor: Predictor, threshold: float | None, hop: float | None) -> "Detector":
        model, presence = predictor.model, predictor.model.classifier.presence
        if model.windows:
            length = model.windows.length
        elif model.conditions and model.classifier.calibration:
            length = model.conditions.window
        else:
            raise AcousticRotError(f"detect: {UNCALIBRATED}")
        if hop is not None and not 1 / FRAMES_PER_SECOND <= check_number("hop", hop) <= length:
            raise AcousticRotError(
                f"hop: must be from {1 / FRAMES_PER_SECOND:g} s to the model's window of "
                f"{length:g} s, not {hop:g}"
            )
        if threshold is not None and check_number("threshold", threshold, zero=True) > 1:
            raise AcousticRotError(
                f"threshold: must be a probability from 0 to 1, not {threshold:g}"
            )
        thresholds = np.full(len(model.classes), _EVEN_ODDS if threshold is None else threshold)
        if presence and threshold is None:
            thresholds = presence.thresholds
        return cls(predictor, Windows(length, hop or length / 2), thresholds)

    def detect(self, clips: Sequence[Clip], cluster: Workers | None = None) -> Iterator[Detections]:
        """As they finish. With a cache, a file that was finished before is not read again."""
        found: list[Detections] = []
        solves: list[Solves] = []
        with progress("detecting", len(clips)) as advance:
            keys, missing = self._keys(clips), []
            for clip in clips:
                if stored := self._load(clip, keys.get(clip)):
                    advance(1)
                    found.append(stored._replace(events=[]))
                    yield stored
                else:
                    missing.append(clip)
            workers = cluster or self.predictor.workers_for(missing)
            if cluster or len(missing) >= 4 * workers.count:
                results = self._by_file(missing, workers, solves, advance)
            else:
                results = self._by_window(missing, solves, advance)
            for each in results:
                self._save(each, keys.get(each.clip))
                found.append(each._replace(events=[]))
                yield each
        warn_of_remarks({each.clip.file: each.remark for each in found})
        sound = {each.clip.file: each.traits for each in found if each.traits and not each.bad}
        self.predictor.warn_of(list(sound), list(sound.values()))
        unconverged, pairs = (sum(counts) for counts in zip(Solves(0, 0), *solves, strict=True))
        warn_unconverged(unconverged, pairs, str(self.predictor.model.classifier.solver))

    def _by_file(
        self, clips: list[Clip], workers: Workers, solves: list[Solves], advance: Advance
    ) -> Iterator[Detections]:
        alone = replace(self, predictor=replace(self.predictor, workers=Workers(1), cache=None))
        most = min(_MOST_FILES, -(-len(clips) // (4 * self.predictor.workers.count)))
        tasks = ((group, ([_portable(c) for c in group],)) for group in _groups(clips, most))
        for group, (results, own) in workers.run(partial(_detect_in, alone), tasks):
            solves += own
            advance(len(group))
            yield from (each._replace(clip=clip) for each, clip in zip(results, group, strict=True))

    def _by_window(
        self, clips: Sequence[Clip], solves: list[Solves], advance: Advance | None = None
    ) -> Iterator[Detections]:
        scanner, shown = Scanner(self.predictor, self.windows), dict.fromkeys(clips, 0.0)
        lengths = {c: declared_seconds(c.path) for c in clips if advance and c.path}

        def show(clip: Clip, seconds: float) -> None:
            share = min(1, seconds / (lengths.get(clip) or 1e9))
            if advance:
                advance(share - shown[clip])
            shown[clip] = share

        for scan in scanner.scan(clips, show):
            show(scan.clip, np.inf)
            yield self._detections(scan)
        solves.append(scanner.solves)

    def _detections(self, scan: Scan) -> Detections:
        if not scan.timeline:
            return Detections(scan.clip, [], bad=scan.bad)
        classes = self.predictor.model.classes
        events = [
            Event(scan.clip.file, start, end, classes[column], peak)
            for start, end, column, peak in scan.timeline.stretches(self.thresholds)
        ]
        seconds = float(scan.timeline.edges[-1])
        return Detections(scan.clip, events, seconds, None, scan.traits, scan.remark)

    def _keys(self, clips: Sequence[Clip]) -> dict[Clip, str]:
        """A file counts as unchanged while its place, size and time are."""
        if self.predictor.cache is None:
            return {}
        classifier, keys = self.predictor.model.classifier, {}
        curve = classifier.presence or classifier.calibration or ()
        machine, recipe = classifier.machine, self.predictor.recipe
        model = digest(
            machine.classes, machine.coefficients, recipe, *curve, *self.windows, self.thresholds
        )
        for clip in clips:
            with suppress(OSError):
                if clip.path:
                    status = clip.path.stat()
                    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
                    keys[clip] = digest(model, clip.source.portable(), stamp)
        return keys

    def _load(self, clip: Clip, key: str | None) -> Detections | None:
        if not (
            key and self.predictor.cache and (entry := self.predictor.cache.load("events", key))
        ):
            return None
        events, seconds, traits, remark = json.loads(entry["json"].tobytes())
        events = [Event(clip.file, *event) for event in events]
        return Detections(clip, events, seconds, None, Traits(*traits), remark)

    def _save(self, found: Detections, key: str | None) -> None:
        if key and self.predictor.cache and not found.bad:
            facts = [event[1:] for event in found.events], found.seconds, found.traits, found.remark
            entry = {"json": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
            self.predictor.cache.save("events", key, entry)


def _detect_in(detector: Detector, clips: list[Clip]) -> tuple[list[Detections], list[Solves]]:
    solves: list[Solves] = []
    return list(detector._by_window(clips, solves)), solves  # noqa: SLF001 - its own task


def _portable(clip: Clip) -> Clip:
    return clip._replace(source=clip.source.portable())


def _groups(clips: list[Clip], most: int) -> Iterator[list[Clip]]:
    group, size = [], 0
    for clip in clips:
        group.append(clip)
        size += clip.path.stat().st_size if clip.path and clip.path.is_file() else 0
        if len(group) == most or size >= _MOST_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group

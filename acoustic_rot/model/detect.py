"""Finding events in many recordings. A bad file costs only its own."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import AcousticRotError, BadFile
from acoustic_rot.features.settings import FRAMES_PER_SECOND, Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.model.file import fingerprint
from acoustic_rot.model.prediction import UNCALIBRATED, Event
from acoustic_rot.model.scanner import Scanned, Scanner
from acoustic_rot.runtime.store import digest
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.streams.screening import warn_of_remarks
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_number


class Detections(NamedTuple):
    """The events of one recording, or why it cannot be used."""

    clip: Clip
    events: list[Event]
    seconds: float = 0.0
    bad: BadFile | None = None
    traits: Traits | None = None
    remark: str = ""
    classes: Sequence[str] = ()  # all that the model knows


@dataclass(frozen=True)
class Detector:
    scanner: Scanner
    windows: Windows
    thresholds: Floats

    @classmethod
    def of(cls, scanner: Scanner, threshold: float | None, hop: float | None) -> "Detector":
        model, head = scanner.model, scanner.model.classifier.head
        if model.windows:
            length = model.windows.length
        elif model.conditions and head.curve:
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
        thresholds = head.thresholds(len(model.classes))
        if threshold is not None:
            thresholds = np.full(len(model.classes), threshold)
        return cls(scanner, Windows(length, hop or length / 2), thresholds)

    def detect(self, clips: Sequence[Clip], cluster: Workers | None = None) -> Iterator[Detections]:
        """As they finish. With a cache, a file that was finished before is not read again."""
        found: list[Detections] = []
        keys, missing = self._keys(clips), []
        for clip in clips:
            if stored := self._load(clip, keys.get(clip)):
                found.append(stored._replace(events=[]))
                yield stored
            else:
                missing.append(clip)
        for scanned in self.scanner.follow(missing, self.windows, cluster):
            each = self._detections(missing[scanned.number], scanned)
            self._save(each, keys.get(each.clip))
            found.append(each._replace(events=[]))
            yield each
        warn_of_remarks({each.clip.file: each.remark for each in found})
        sound = {each.clip.file: each.traits for each in found if each.traits}
        self.scanner.warn_of(list(sound), list(sound.values()))

    def _detections(self, clip: Clip, scanned: Scanned) -> Detections:
        if scanned.scan is None:
            return Detections(clip, [], bad=scanned.bad)
        classes, head = self.scanner.model.classes, self.scanner.model.classifier.head
        timeline = head.timeline(scanned.scan, scanned.clip.source.excluded)
        events = [
            Event(clip.file, start, end, classes[column], peak)
            for start, end, column, peak in timeline.stretches(self.thresholds)
        ]
        seconds, traits = float(timeline.edges[-1]), scanned.scan.spans.soundest()
        return Detections(clip, events, seconds, None, traits, scanned.remark, classes)

    def _keys(self, clips: Sequence[Clip]) -> dict[Clip, str]:
        """A file counts as unchanged while its place, size and time are."""
        if self.scanner.cache is None:
            return {}
        own, keys = fingerprint(self.scanner.model), {}
        model = digest(own, self.scanner.recipe, self.windows, self.thresholds)
        for clip in clips:
            with suppress(OSError):
                if clip.path and not clip.content:  # which an index has, and needs no cache
                    status = clip.path.stat()
                    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
                    keys[clip] = digest(model, clip.source.portable(), stamp)
        return keys

    def _load(self, clip: Clip, key: str | None) -> Detections | None:
        if not (key and self.scanner.cache and (entry := self.scanner.cache.load("events", key))):
            return None
        events, seconds, traits, remark = json.loads(entry["json"].tobytes())
        events = [Event(clip.file, *event) for event in events]
        return Detections(
            clip, events, seconds, None, Traits(*traits), remark, self.scanner.model.classes
        )

    def _save(self, found: Detections, key: str | None) -> None:
        if key and self.scanner.cache and not found.bad:
            facts = [event[1:] for event in found.events], found.seconds, found.traits, found.remark
            entry = {"json": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
            self.scanner.cache.save("events", key, entry)

"""Run a detector over an index's stored windows, without reading any audio."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.encoders.batch import Spans
from acoustic_rot.errors import first_few, inform, warn
from acoustic_rot.features.settings import Windows
from acoustic_rot.index.storage import StoredIndex, is_index
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.heads import Scan
from acoustic_rot.model.scanner import Scanned, Scanner
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Ints, strips

# Short recordings are scored together, in groups of about this many windows.
_ROWS_TOGETHER = 16_384


def _shares_embedding(index: StoredIndex, model: ModelParts) -> bool:
    """Return whether the model can score the index's stored embeddings, as if trained on it.

    That needs the same window length and hop, and the same projections of the features.
    """
    own, others = index.space.metrics, model.classifier.distance.metrics
    if model.windows != index.space.windows or own.keys() != others.keys():
        return False
    return all(np.array_equal(own[name].projection, others[name].projection) for name in own)


@dataclass
class IndexScanner(Scanner):
    """A scanner that takes the windows of indexed recordings from their indexes.

    This applies to the clips that `listed` returned. Any other clip is read as usual.
    """

    _places: dict[Clip, tuple[StoredIndex, int]] = field(default_factory=dict)

    def listed(self, index: StoredIndex) -> list[Clip]:
        """Return an index's recordings as clips, which will be scored from its stored embeddings.

        A file that has changed since it was indexed is read instead, with a warning.
        """
        clips, changed = index.clips(), []
        for number, recording in enumerate(index.recordings):
            if index.has_changed(number):
                changed.append(clips[number].file)
            else:
                clips[number] = clips[number]._replace(content=recording.sample)
                self._places[clips[number]] = index, number
        if changed:
            warn(
                f"{index.folder}: some recordings have changed since they were indexed, so their "
                f"audio is read: {first_few(changed, 3)}. Run `acoustic-rot index` again"
            )
        return clips

    def scan_windows(
        self, clips: Sequence[Clip], windows: Windows, cluster: Workers | None = None
    ) -> Iterator[Scanned]:
        """Yield, for each clip, its position in `clips` and the model's scores for its windows.

        Clips that came from `listed` are yielded first, and are scored from their index's stored
        embeddings. The others are read and cut into `windows`, on `cluster` if it is given. One
        that is unusable is yielded with the cause and no scores.
        """
        by_index: dict[StoredIndex, dict[int, int]] = {}
        for at, clip in enumerate(clips):
            if place := self._places.get(clip):
                by_index.setdefault(place[0], {})[place[1]] = at
        for index, places in by_index.items():
            for number, scan in self._scans(index, np.array(sorted(places))):
                at, (_, gaps, remark) = places[number], index.recordings[number].parsed_facts()
                clip = clips[at]._replace(source=replace(clips[at].source, excluded=gaps))
                yield Scanned(at, clip, scan, None, remark)
        others = [at for at, clip in enumerate(clips) if clip not in self._places]
        for each in super().scan_windows([clips[at] for at in others], windows, cluster):
            yield each._replace(number=others[each.number])

    def _scans(self, index: StoredIndex, numbers: Ints) -> Iterator[tuple[int, Scan]]:
        """Yield (number, the model's scores for each stored window) for some indexed recordings.

        `numbers` holds their positions in `index.recordings`, and must be sorted.
        """
        counts = np.diff(index.edges)[numbers]
        groups = np.flatnonzero(np.diff(np.cumsum(counts) // _ROWS_TOGETHER)) + 1
        with progress("detecting", counts.sum()) as advance:
            for own in np.split(numbers, groups):
                rows = np.concatenate([index.rows_of(number) for number in own])
                tasks = [(index, rows[strip]) for strip in strips(len(rows))]
                scan = self._counted(Scan.concatenate(self.threads.map(self._scan, tasks)))
                for number, part in zip(own.tolist(), scan.spans.by_clip(), strict=True):
                    yield number, scan[part]
                advance(len(rows))

    def _scan(self, index: StoredIndex, rows: Ints) -> Scan:
        """Return the model's scores for the stored windows at the positions `rows` of the index.

        The result also gives each window's times and audio fault, such as silence. Its other
        recording conditions, such as level and sample rate, are those of its whole recording.
        """
        records, owners = index.take(rows), index.owners(rows)
        numbers, places = np.unique(owners, return_inverse=True)
        facts = np.array([index.recordings[at].parsed_facts()[0] for at in numbers], float)[places]
        facts[:, 0] = records["flaw"]
        batch = index.space.unpacked(records, Spans(owners, records["bounds"].copy(), facts))
        return self.model.classifier.scan_mapped(batch, Workers(1))


def clips_to_scan(
    scanner: IndexScanner, paths: Sequence[Path], encoding: str | None, hop: float | None
) -> list[Clip]:
    """Return, as clips, the recordings in these audio files, folders, list files and indexes.

    `scanner` is set to score an index's stored embeddings if its model uses the same embedding, and
    the window `hop` (in seconds) is None or the index's own. Otherwise the user is told that the
    audio will be read. `encoding` is the text encoding of list files, or None to guess it.
    """
    clips: list[Clip] = []
    for is_indexed, given in groupby(paths, is_index):
        if not is_indexed:
            clips += Reader("evaluation", encoding, multi_label=True).collect(list(given))
            continue
        for index in map(StoredIndex, given):
            is_shared = _shares_embedding(index, scanner.model)
            if is_shared and hop in (None, index.space.windows.hop):
                clips += scanner.listed(index)
            else:
                cause = "was built with another --hop" if is_shared else "did not train this model"
                inform(f"{index.folder}: this index {cause}, so its recordings are read")
                clips += index.clips()
    return clips

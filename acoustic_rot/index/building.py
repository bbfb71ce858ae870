"""Bring an index up to date, by encoding new and changed recordings and dropping lost ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.encoders.batch import Batch, Spans
from acoustic_rot.encoders.conditions import warn_of_flaws
from acoustic_rot.encoders.parallel import TASK_SECONDS, ReadOutcome, SoundMap
from acoustic_rot.encoders.screening import warn_of_remarks
from acoustic_rot.errors import BadFile, counted, first_few, inform, warn
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.traits import Traits
from acoustic_rot.files.ledger import sampled_digest
from acoustic_rot.index.contexts import Contexts
from acoustic_rot.index.database import Recording, file_stamp
from acoustic_rot.index.domain_adaptation import flattened
from acoustic_rot.index.relisting import Relisting, unreadable
from acoustic_rot.index.sampling import KnownFiles
from acoustic_rot.index.space import EmbeddingSpace
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.writing import Writer
from acoustic_rot.model.prior import embeddings_of
from acoustic_rot.runtime.store import digest
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import RowTable


@dataclass(frozen=True, eq=False)
class _EncodedWindows(RowTable):
    """Some consecutive windows of one recording.

    Attributes
    ----------
    records : ndarray of shape (windows,)
    spans : Spans
        Their times and traits.
    embeddings : ndarray of shape (windows, 512), or None
        CLAP's embedding of each one's context, if the index holds those.
    """

    records: np.ndarray
    spans: Spans
    embeddings: np.ndarray | None


class IndexUpdate:
    """One update of an index, and what came of it.

    Attributes
    ----------
    traits : dict of str to Traits
        The traits of each recording that was encoded, by its file's name.
    bad : list of BadFile
        The files that could not be used.
    """

    def __init__(self, index: StoredIndex, known: KnownFiles) -> None:
        self._index, self._writer, self._known = index, Writer(index), known
        self.traits: dict[str, Traits] = {}
        self.bad: list[BadFile] = []
        self._remarks: dict[str, str] = {}
        self._dropped, self._kept = list[str](), 0

    def run(self, clips: Sequence[Clip], folders: Sequence[Path], workers: Workers) -> None:
        """Add the new and changed recordings among `clips` to the search index on disk.

        Indexed recordings that lay under one of `folders`, and no longer exist, are dropped. Those
        whose stored vectors are damaged are encoded again, even if they are not among `clips`. If
        this is interrupted, what was done is saved, and the index is marked as unfinished.
        """
        listing = Relisting(self._index, self._writer)
        wanted = listing.run(clips, folders)
        self.bad += listing.bad
        self._dropped, self._kept = listing.dropped, listing.kept
        try:
            for clip, parts, reading in self._encoded(wanted, workers):
                self._add(clip, wanted[clip], parts, reading)
        finally:
            self._writer.commit()

    def report(self) -> None:
        """Tell the user how many recordings were newly indexed, and how many were kept.

        Also warn of damaged or flawed audio, and of recordings that were dropped as missing.
        """
        warn_of_remarks(self._remarks)
        warn_of_flaws(list(self.traits), list(self.traits.values()))
        encoded = counted(len(self.traits), "recording")
        inform(f"encoded {encoded}, and kept {self._kept:,} from before")
        if gone := first_few(self._dropped, 3):
            warn(f"{self._index.folder}: these recordings are gone, so they were dropped: {gone}")

    def _encoded(
        self, wanted: dict[Clip, Recording], workers: Workers
    ) -> Iterator[tuple[Clip, list[_EncodedWindows], ReadOutcome]]:
        """Embed the windows of each `wanted` recording, and yield the results as they finish.

        Each result is (clip, chunks of its quantized embeddings in time order, any gaps or error
        met in reading it). An unchanged file whose features were already extracted, to learn the
        embedding, is not read again.
        """
        space, rest = self._index.space_with_network if wanted else self._index.space, []
        for clip, recording in wanted.items():
            earlier = self._known.encoded.get(clip.file)
            if earlier and earlier.stamp == recording.stamp:
                yield clip, [_packed(space, part) for part in earlier.parts], earlier.reading
            else:
                rest.append(clip)
        workers = space.encoder.workers_for(map(self._known.seconds, rest), workers)
        job = SoundMap(partial(_encode, space), space.encoder.features, space.windows, TASK_SECONDS)
        for at, parts, reading in job.run([clip.source for clip in rest], workers, "indexing"):
            yield rest[at], parts, reading

    def _add(
        self, clip: Clip, row: Recording, parts: list[_EncodedWindows], end: ReadOutcome
    ) -> None:
        """Write one recording to the index, or add it to `self.bad` if it could not be read.

        `row` is its entry for the list of recordings, `parts` holds its window embeddings in time
        order, and `end` gives any gaps or error met in reading it.
        """
        try:
            path = Path(clip.file)
            row = row._replace(content=self._index.digest_of(path), sample=sampled_digest(path))
            if file_stamp(path) != row.stamp:
                # The file changed while it was read, so its digest is not that of what was heard.
                row = row._replace(content=digest(row.content, row.stamp))
        except OSError as error:
            end = end._replace(bad=unreadable(clip, error))
        if end.bad:
            self._writer.expect([row.name], False)
            self.bad.append(BadFile(clip.file, end.bad.cause))
            return
        windows = _EncodedWindows.concatenate(parts)
        traits, seconds = windows.spans.overall_traits(), float(windows.spans.bounds[-1, 1])
        row = row._replace(seconds=seconds).with_facts(traits, end.gaps, end.remark)
        self._writer.add(row, windows.records, _contexts(windows))
        self.traits[clip.file], self._remarks[clip.file] = traits, end.remark


def _encode(space: EmbeddingSpace, sounds: list[Sound]) -> _EncodedWindows:
    """Return the 8-bit embedding in `space` of each audio window, with its times and conditions."""
    return _packed(space, space.encoder.batch(sounds))


def _packed(space: EmbeddingSpace, batch: Batch) -> _EncodedWindows:
    """Return the 8-bit embedding in `space` of each window, given their features in `batch`.

    The result also holds each window's times and recording conditions, such as its level.
    """
    assert batch.spans
    records = space.packed(flattened(batch, space.metrics), batch.spans)
    embeddings = embeddings_of(batch).astype(np.float16) if space.has_contexts else None
    return _EncodedWindows(records, batch.spans, embeddings)


def _contexts(windows: _EncodedWindows) -> Contexts | None:
    """Return CLAP's embeddings of a recording, each once, or None if the index holds none."""
    if (embeddings := windows.embeddings) is None:
        return None
    firsts = np.flatnonzero(np.r_[True, (embeddings[1:] != embeddings[:-1]).any(axis=1)])
    return Contexts.of(embeddings[firsts].astype(np.float32), firsts, windows.spans)

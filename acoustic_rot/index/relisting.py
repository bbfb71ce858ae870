"""Match an index's list of recordings to the files on disk, and find those that need encoding.

No stored vectors are given up. A recording that is replaced or gone becomes a *former* one. Its
verdicts can then still be learned from, and it is not encoded again if it returns.
"""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import BadFile, counted, first_few, warn
from acoustic_rot.files.ledger import sampled_digest
from acoustic_rot.files.paths import absolute
from acoustic_rot.index.database import Recording, file_stamp
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.writing import Writer


class Relisting:
    """One comparison of an index with its recordings, whose changes go to `writer`.

    Attributes
    ----------
    kept : int
        How many of the given files needed no encoding.
    dropped : list of str
        The paths of the recordings that are gone.
    bad : list of BadFile
        The files that could not be read.
    """

    def __init__(self, index: StoredIndex, writer: Writer) -> None:
        self._index, self._writer = index, writer
        self.kept, self.dropped, self.bad = 0, list[str](), list[BadFile]()
        damaged = index.damaged()

        def as_now(recording: Recording) -> Recording:
            """Return a recording under its present name, without any damaged windows."""
            windows = 0 if recording.first in damaged else recording.windows
            return recording._replace(name=self._name_now(recording.name), windows=windows)

        self._listed = {each.name: each for each in map(as_now, index.recordings)}
        self._former = list(map(as_now, index.former))
        stored = [each for each in (*self._former, *self._listed.values()) if each.windows]
        self._by_stamp = {(each.name, each.stamp): each for each in stored}
        self._by_content = {each.content: each for each in stored}
        self._samples = {each.sample for each in stored}
        self._sizes = {each.size for each in stored}

    def run(self, clips: Sequence[Clip], folders: Sequence[Path]) -> dict[Clip, Recording]:
        """Save the changes to the index's list, and return the clips that need encoding.

        Each is mapped to its new entry for that list, which so far has only the file's name, size
        and modification time. A file that was only moved, renamed, copied or touched keeps its
        stored embeddings. Recordings that have vanished from `folders` are dropped.
        """
        index, writer, given = self._index, self._writer, set(map(absolute, folders))
        named = {writer.name_of(Path(clip.file)): clip for clip in clips}
        # Comparing files can take long, and an interruption must leave the index unfinished. But a
        # commit would make a moved index forget where it came from.
        if index.origin == str(index.folder):
            writer.expect(named.keys() - self._listed.keys())
            writer.commit()
        named = self._damaged_clips() | named

        before, wanted = dict(self._listed), {}
        for name, clip in named.items():
            if new := self._compare(name, clip):
                wanted[clip] = new
        moved = {self._listed[name].content: name for name in named if name in self._listed}
        for name in sorted(before.keys() - named.keys()):
            place, new_name = absolute(index.folder / name), moved.get(before[name].content)
            is_looked_for = new_name or not given.isdisjoint(place.parents)
            if before[name].windows and (os.path.lexists(place) or not is_looked_for):
                continue
            if new_name:  # Tables that moved with the file may be about its earlier sounds too.
                self._former += [r._replace(name=new_name) for r in self._former if r.name == name]
            else:
                self.dropped.append(os.path.normpath(index.folder / name))
            # Even a moved recording is remembered here, in case other sound takes its old name.
            self._former.append(self._listed.pop(name))

        self._save([*self._still_pending(named), *(each.name for each in wanted.values())], named)
        return wanted

    def _damaged_clips(self) -> dict[str, Clip]:
        """Warn of damaged vectors, and return the recordings that can be encoded again, by name."""
        index = self._index
        if damaged := [name for name, each in self._listed.items() if not each.windows]:
            recordings = counted(len(damaged), "recording")
            warn(f"{index.folder}: the vectors of {recordings} were damaged, and are made again")
        pairs = zip(index.former, self._former, strict=True)
        lost = (old for old, now in pairs if old.windows and not now.windows)
        if names := first_few(r.name for r in lost if index.number_with(r.content) is None):
            warn(
                f"{index.folder}: the vectors of the earlier sound in {names} were damaged, so any "
                "verdicts on that are lost. To use them again, put that audio back and index it"
            )
        paths = {name: absolute(index.folder / name) for name in damaged}
        return {name: Clip(str(p), Source(p)) for name, p in paths.items() if p.is_file()}

    def _still_pending(self, given: Collection[str]) -> set[str]:
        """Return the files that an interrupted build left undone, other than those `given` now.

        One that no longer exists is given up, with a warning.
        """
        folder = self._index.folder
        pending = set(map(self._name_now, self._index.pending)).difference(given)
        gone = {name for name in pending if not os.path.lexists(absolute(folder / name))}
        if names := first_few((os.path.normpath(folder / name) for name in gone), 3):
            warn(f"{folder}: an interrupted run never indexed these, and they are gone: {names}")
        return pending - gone

    def _compare(self, name: str, clip: Clip) -> Recording | None:
        """Bring the entry of one file up to date, and return its new entry if it needs encoding."""
        try:
            new = Recording(name, *file_stamp(path := Path(clip.file)))
            same = self._by_stamp.get((name, new.stamp))
            if not same and new.size in self._sizes and sampled_digest(path) in self._samples:
                same = self._by_content.get(self._index.digest_of(path))
        except OSError as error:
            self.bad.append(unreadable(clip, error))
            if name in self._listed and not self._listed[name].windows:
                self._former.append(self._listed.pop(name))
            return None
        if old := self._listed.pop(name, None):
            self._former.append(old)
        if not same:
            return new
        self._listed[name] = same._replace(name=name, modified=new.modified)
        self.kept += 1
        return None

    def _save(self, pending: list[str], given: Collection[str]) -> None:
        """Commit the new lists. Of the files `given` or expected, only `pending` remain to do."""
        writer, stored = self._writer, {each.name: each for each in self._index.recordings}
        for name in stored.keys() - self._listed.keys():
            writer.drop(name)
        for name, recording in self._listed.items():
            if recording != stored.get(name):
                writer.put(recording)
        present = {(each.name, each.content) for each in self._listed.values()}
        # A sound that has been at a name twice keeps only its later place in the order.
        latest: dict[tuple[str, str], Recording] = {}
        for each in reversed(self._former):
            latest.setdefault((each.name, each.content), each)
        kept = [each for key, each in reversed(latest.items()) if key not in present]
        writer.keep_former(kept)
        writer.expect([*self._index.pending, *given], False)
        writer.expect(pending)
        writer.commit()

    def _name_now(self, name: str) -> str:
        """Return a stored name, corrected if the index's folder was moved without the audio."""
        index = self._index
        return (
            name if index.origin == str(index.folder) else self._writer.name_of(index.path_of(name))
        )


def unreadable(clip: Clip, error: OSError) -> BadFile:
    """Return the `BadFile` for a clip whose file the system failed to read."""
    return BadFile(clip.file, f"the file cannot be read: {error.strerror}")

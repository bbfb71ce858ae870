"""The layout of an index on disk, which docs/formats.md describes.

An SQLite database holds the embedding space and lists the recordings. A second file holds one
fixed-size record for each window (see `EmbeddingSpace.record`), end to end.

That file only grows, and a recording is listed only once its windows are in it. So a killed process
loses nothing that it had committed, and a writer does not disturb a reader.
"""

import io
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.audio.source import Span
from acoustic_rot.encoders.conditions import Conditions
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.files.paths import absolute
from acoustic_rot.files.tables import json_text
from acoustic_rot.index.domain_adaptation import RecorderAdapter
from acoustic_rot.index.space import EmbeddingSpace
from acoustic_rot.kernels.metric import Metric
from acoustic_rot.model.file import encoder_header, imputer_arrays, stored_encoder, stored_imputer
from acoustic_rot.model.prior import EMBEDDING

FORMAT = "acoustic-rot index"
VERSION = 2
# The names of the two files in an index's folder.
DATABASE = "index.db"
WINDOWS = "windows.vectors"
# Running this on a database of format 1 adds the tables that it lacks.
SCHEMA = """
CREATE TABLE IF NOT EXISTS space (name TEXT PRIMARY KEY, value BLOB);
CREATE TABLE IF NOT EXISTS former_paths (path BLOB PRIMARY KEY, content TEXT);
CREATE TABLE IF NOT EXISTS recordings (
    name BLOB PRIMARY KEY, size INTEGER, modified INTEGER, content TEXT, sample TEXT,
    first INTEGER, windows INTEGER, seconds REAL, facts TEXT
);
CREATE TABLE IF NOT EXISTS former_recordings AS SELECT * FROM recordings WHERE 0;
CREATE TABLE IF NOT EXISTS contexts (
    first INTEGER PRIMARY KEY, records BLOB, emphasis BLOB, checksum INTEGER
);
CREATE TABLE IF NOT EXISTS pending (name BLOB PRIMARY KEY);
"""
# A connection waits this many seconds for another program's lock.
_PATIENCE_SECONDS = 60
# The names of SQLite's errors that say nothing about the database's content begin with these.
_ACCESS_ERRORS = tuple(
    f"SQLITE_{name}" for name in ("BUSY", "LOCKED", "CANTOPEN", "IOERR", "PERM", "READONLY")
)


def damaged_vectors(folder: Path, recording: object) -> AcousticRotError:
    """Return the error for the index in `folder` whose vectors of `recording` are damaged."""
    return AcousticRotError(
        f"{folder}: the index is damaged, at the vectors of {recording}. Run `acoustic-rot "
        "index` again, which encodes only the damaged recordings anew"
    )


def file_stamp(path: Path) -> tuple[int, int]:
    """Return a file's size in bytes and modification time in ns, as a quick sign of change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Recording(NamedTuple):
    """One row of the database's table of recordings. The fields are its columns, in order.

    Attributes
    ----------
    name : str
        The file's path, relative to the index's folder.
    size, modified : int
        The file's size in bytes, and its modification time in nanoseconds.
    content : str
        The SHA-256 digest of the whole file.
    sample : str
        The file's `sampled_digest`, which reads only some pieces of it.
    first : int
        The position of its first record in the file of windows.
    windows : int
        The number of its windows.
    seconds : float
        The time at which its last window ends.
    facts : str
        JSON text, which `parsed_facts` reads.
    """

    name: str
    size: int
    modified: int
    content: str = ""
    sample: str = ""
    first: int = 0
    windows: int = 0
    seconds: float = 0.0
    facts: str = ""

    @property
    def stamp(self) -> tuple[int, int]:
        """The size in bytes and modification time in ns that the file had when it was indexed."""
        return self.size, self.modified

    def with_facts(self, traits: Traits, gaps: Sequence[Span], remark: str) -> "Recording":
        """Return a copy with these three values stored as JSON in its `facts` field.

        `traits` holds the recording conditions, such as level and sample rate. `gaps` holds the
        (start, end) in seconds of lost audio, and `remark` the decoder's note on damage, or "".
        """
        return self._replace(facts=json.dumps([traits, gaps, remark]))

    def parsed_facts(self) -> tuple[Traits, tuple[Span, ...], str]:
        """Return (recording conditions, gaps, remark), read from the JSON in the `facts` field.

        The conditions include level and sample rate. The gaps are the (start, end) in seconds of
        lost audio, and the remark is the decoder's note on damage, or "".
        """
        traits, gaps, remark = json.loads(self.facts)
        return Traits(*traits), tuple(map(tuple, gaps)), remark


def recordings_in(rows: sqlite3.Cursor) -> list[Recording]:
    """Return the rows of a query on a table of recordings."""
    return [Recording(os.fsdecode(name), *others) for name, *others in rows]


@contextmanager
def connected(folder: Path, file: Path, is_writing: bool = False) -> Iterator[sqlite3.Connection]:
    """Yield a connection to an index's database `file`, and commit any changes on success."""
    with user_errors(folder, is_writing):
        # SQLite would create a missing file, and would not say why it cannot open one.
        file.open("rb").close()
        with closing(sqlite3.connect(file, timeout=_PATIENCE_SECONDS)) as base, base:
            yield base


@contextmanager
def user_errors(folder: Path, is_writing: bool = False) -> Iterator[None]:
    """Open a context that turns I/O, database and parsing errors into an `AcousticRotError`.

    Its message says that the index in `folder` cannot be written, if `is_writing`. Otherwise it
    tells damage from a failure of access, such as a lock, which is no reason to rebuild an index.
    """
    try:
        yield
    except (OSError, sqlite3.Error, ValueError, LookupError, TypeError, EOFError) as error:
        if isinstance(error, AcousticRotError) and str(error).startswith(str(folder)):
            raise
        cause, code = (
            getattr(error, "strerror", None) or error,
            getattr(error, "sqlite_errorname", ""),
        )
        if is_writing:
            raise AcousticRotError(f"{folder}: the index cannot be written: {cause}") from error
        if isinstance(error, OSError) or code.startswith(_ACCESS_ERRORS):
            raise AcousticRotError(
                f"{folder}: the index cannot be read now: {cause}. Check its drive, its "
                "permissions and any program that has it open, and try again"
            ) from error
        raise AcousticRotError(
            f"{folder}: the index is damaged ({cause}). Copy it again, or delete and rebuild it"
        ) from error


def space_values(folder: Path, space: EmbeddingSpace) -> dict[str, bytes]:
    """Return the rows of the table "space" for a new index in `folder`, by name."""
    header = encoder_header(space.encoder) | {
        "format": FORMAT,
        "version": VERSION,
        "windows": space.windows._asdict(),
        "bands": space.bands,
        "conditions": space.conditions._asdict(),
        "learned_from": space.learned_from,
        "checksums": space.has_checksums,
        "unfinished": True,
        "folder": str(absolute(folder)),
    }
    # The format calls the adapter's two kinds of projection "steadying" and "STREAM.steady".
    arrays = {"steadying": space.adapter.to_invariant} | imputer_arrays(space.encoder.imputer)
    for stream, metric in space.metrics.items():
        arrays |= {f"{stream}.{name}": array for name, array in vars(metric).items()}
        arrays[f"{stream}.steady"] = space.adapter.metrics[stream].projection
    values = {name: _as_bytes(array) for name, array in arrays.items()}
    return {"header": json_text(header).encode()} | values


def checked_header(folder: Path, header: dict[str, Any]) -> dict[str, Any]:
    """Return an index's header unchanged, or raise if its format is foreign or too new to read."""
    if header["format"] != FORMAT:
        raise ValueError("it is of another format")
    if header["version"] > VERSION:
        raise AcousticRotError(
            f"{folder}: the index has format {header['version']}, from a newer acoustic-rot. This "
            f"release reads formats up to {VERSION}, so upgrade acoustic-rot"
        )
    return header


def stored_space(header: dict[str, Any], stored: dict[str, bytes]) -> EmbeddingSpace:
    """Rebuild an index's feature extractor and projections from what its database holds.

    `header` is its parsed JSON header, and `stored` maps the name of each array to its `.npy`
    bytes.
    """
    arrays = {name: np.load(io.BytesIO(data), allow_pickle=False) for name, data in stored.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN")
    encoder = replace(stored_encoder(header), imputer=stored_imputer(arrays, header["bands"]))
    metrics, invariant = {}, {}
    for name in (name for name in encoder.streams if name != EMBEDDING):
        centre, scale = arrays[f"{name}.centre"], arrays[f"{name}.scale"]
        metrics[name] = Metric(centre, arrays[f"{name}.projection"], scale)
        invariant[name] = Metric(centre, arrays[f"{name}.steady"], scale)
    windows, conditions = Windows(**header["windows"]), Conditions(**header["conditions"])
    adapter, count = RecorderAdapter(invariant, arrays["steadying"]), header["learned_from"]
    parts = encoder, windows, header["bands"], metrics, conditions, adapter, count
    return EmbeddingSpace(*parts, has_checksums=header.get("checksums", False))


def _as_bytes(array: np.ndarray) -> bytes:
    """Return an array in the `.npy` format."""
    np.save(data := io.BytesIO(), array, allow_pickle=False)
    return data.getvalue()

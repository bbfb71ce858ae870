"""Writing files so that a reader sees the old content or the new, never a part."""

import errno
import os
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import RawIOBase
from itertools import count
from pathlib import Path

from acoustic_rot.errors import AcousticRotError

PARTIAL_SUFFIX = ".partial"
IS_WINDOWS = sys.platform == "win32"
_WAITS = 0.02, 0.1, 0.4, 1.0  # seconds
_IN_USE = "is read-only, or open in another program such as a spreadsheet"
# Windows lets nobody read a locked byte, so it lies past the end of the file.
_LOCKED_BYTE = 2**31 - 2


def partial_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")


@contextmanager
def atomic_path(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has written it.

    `durable` also waits for the disk; what can be recomputed need not.
    """
    temporary = partial_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        if durable:
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
        _put_in_place(temporary, path, is_precious=durable)
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _put_in_place(temporary: Path, path: Path, *, is_precious: bool) -> None:
    """Finished work that cannot take an open file's place is kept beside it."""
    try:
        patiently_replace(temporary, path)
    except PermissionError as error:
        if not (IS_WINDOWS and path.is_file()):
            raise
        if is_precious:  # or else another run is reading an entry of the same content
            spares = (path.with_stem(f"{path.stem} (new {number})") for number in count(1))
            spare = temporary.rename(next(each for each in spares if not each.exists()))
            raise AcousticRotError(
                f"{path}: {_IN_USE}. What it should hold is in {spare}"
            ) from error


def patiently_replace(temporary: Path, path: Path) -> None:
    """Windows replaces no file that is open, and a virus scanner opens each for a moment."""
    for seconds in _WAITS if IS_WINDOWS else ():
        with suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(seconds)
    temporary.replace(path)


@contextmanager
def locked(file: RawIOBase) -> Iterator[None]:
    """Wait for the file's lock however long it takes. A process that is killed gives it up."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_LOCKED_BYTE)
        while True:
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                break
            except OSError as error:
                # Windows' own wait gives up after ten seconds, and tries only once a second.
                if error.errno not in (errno.EACCES, errno.EDEADLOCK):
                    raise
                time.sleep(_WAITS[0])
        try:
            yield
        finally:
            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_UN)


def append_text(file: RawIOBase, text: str) -> None:
    """Write all of the text to a file that has no buffer, or raise OSError."""
    rest = text.encode()
    while rest:  # a disk that fills up takes a part, and fails only the next time
        rest = rest[file.write(rest) :]


def check_writable(path: Path) -> None:
    """Fail now, and not after the work, if `path` cannot be written."""
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises if the name is too long
        raise AcousticRotError(f"{path}: is a folder; give the name of a file")
    if cause := why_unwritable(path.parent):
        raise AcousticRotError(f"{path}: cannot be written: {cause}")
    check_replaceable(path)


def why_unwritable(folder: Path) -> str:
    """Makes the folder, and tries it. Empty if all is well.

    On Windows `os.access` ignores access lists, and `tempfile` tries two billion other names.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (probe := partial_beside(folder / "probe")).open("xb").close()
    except OSError as error:
        return error.strerror or str(error)
    with suppress(OSError):
        probe.unlink()
    return ""


def check_replaceable(path: Path) -> None:
    """Only Windows refuses to replace a file that is open or read-only."""
    if IS_WINDOWS and path.is_file():
        try:
            path.open("rb+").close()
            patiently_replace(path, path)
        except PermissionError as error:
            raise AcousticRotError(
                f"{path}: {_IN_USE}. Close it, or choose another name"
            ) from error


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Fail if an output is one of the inputs, under any name or link."""
    existing = {identity: path for path in outputs if (identity := _identity(path))}
    for path in inputs if existing else ():
        if path and (identity := _identity(path)) in existing:
            alias = f" (as {path})" * (path.absolute() != existing[identity].absolute())
            raise AcousticRotError(
                f"{existing[identity]}: is an input of this run{alias}, and writing would destroy "
                "it. Choose another name for the output"
            )


def _identity(path: Path) -> tuple[int, int | Path] | None:
    try:
        # Resolved first, since `new/../list.csv` exists as soon as its folder is made.
        status = (resolved := path.resolve()).stat()
    except (OSError, ValueError, RuntimeError):
        return None
    return status.st_dev, status.st_ino or resolved  # some file systems number no files


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. File names that are not UTF-8 keep their bytes."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "surrogateescape"))

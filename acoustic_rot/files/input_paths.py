"""Noting in results.json where a run's inputs are, without naming the user's folders."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

from acoustic_rot.files.paths import absolute, common_folder, relative

_PRIVATE = re.compile(r"<([0-9a-f]{16})>/(.*)", re.DOTALL)


def recorded_path(path: str | os.PathLike[str], folder: Path) -> str:
    """Return the text under which the results in `folder` can find `path` again.

    That is usually the relative path, so that a study can be moved as a whole. If the way there
    leads through the root or above the home folder, it would spell out an absolute path. It is then
    kept in the user's own state folder, and the text is `<KEY>/NAME`.
    """
    path, folder = absolute(path), folder.resolve()
    common = common_folder([path, folder])
    if common and common != common.parent and common not in Path.home().parents:
        return relative(path, folder).as_posix()
    key = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    with suppress(OSError):  # a repeat then asks for the path
        _note_of(key).parent.mkdir(parents=True, exist_ok=True)
        _note_of(key).write_bytes(os.fsencode(path))
    return f"<{key}>/{path.name}"


def resolved_path(recorded: str, results: Path) -> Path:
    """Return the path that `recorded_path` stands for in this results.json. It may not exist."""
    if not (private := _PRIVATE.fullmatch(recorded)):
        return relative(results.resolve().parent / recorded, Path())
    try:
        return Path(os.fsdecode(_note_of(private[1]).read_bytes()))
    except OSError:
        return Path(private[2])


def _note_of(key: str) -> Path:
    return platformdirs.user_state_path("acoustic-rot") / "inputs-v1" / key

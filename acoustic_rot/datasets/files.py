"""Finding recordings on disk, and what their names tell."""

import os
import re
import unicodedata
from pathlib import Path, PurePosixPath

SUFFIXES = frozenset(
    [".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff"]
) | {".aifc", ".au", ".caf", ".npy"}
# These are collected too, so that they are reported as undecodable and not passed over in silence.
_UNSUPPORTED = frozenset([".m4a", ".aac", ".wma", ".amr"])

_ESC_NAME = re.compile(r"([1-5])-(\d+)-[A-Z]{1,2}(?:-\d+)?")
_TAU_NAME = re.compile(r"[a-z_]+-([a-z]+-\d+)-\d+(?:-\d+)?-(?:[a-z]|s\d+)")
_SPAN_NAME = re.compile(r"(.+)_(\d{1,5})_(\d{1,5})")
_PART_NAME = re.compile(r"(.+?)[-_ .](?:part|seg|segment|chunk|slice)[-_ ]?\d+", re.IGNORECASE)


def is_recording(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() in SUFFIXES | _UNSUPPORTED


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_hidden(path.name) and path.is_dir())


def recordings_in(folder: Path) -> list[Path]:
    """All below a folder, sorted. A spectrogram beside audio of the same stem is left out."""
    found: list[Path] = []
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        visited.add(Path(parent).resolve())
        folders[:] = [
            name
            for name in folders
            if not is_hidden(name) and Path(parent, name).resolve() not in visited
        ]
        here = [Path(parent, name) for name in names if is_recording(name) and not is_hidden(name)]
        audio = {path.stem for path in here if path.suffix.lower() != ".npy"}
        found += [path for path in here if path.suffix.lower() != ".npy" or path.stem not in audio]
    return sorted(found)


def locate(root: Path, name: str) -> Path:
    """The file that a list means, or where it should be.

    Tries `audio/`, the other Unicode form (macOS's), an upper-case suffix and a spectrogram.
    """
    spellings = dict.fromkeys(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))
    places = [folder / spelling for folder in (root, root / "audio") for spelling in spellings]
    suffix = places[0].suffix
    for ending in (suffix, suffix.upper(), suffix.lower(), ".npy"):
        for place in places:
            # Unlike Path.is_file, this says no to a name that is too long.
            if os.path.isfile(candidate := place.parent / (place.stem + ending)):  # noqa: PTH113
                return candidate
    return root / name


def esc_fold(name: str) -> str | None:
    match = _ESC_NAME.fullmatch(PurePosixPath(name).stem)
    return match[1] if match else None


def recording_of(name: str) -> str:
    """The recording that a clip's name points to; the name itself if it points to none."""
    path = PurePosixPath(name)
    if match := _ESC_NAME.fullmatch(path.stem):
        return match[2]
    if match := _TAU_NAME.fullmatch(path.stem):
        return match[1]
    span = _SPAN_NAME.fullmatch(path.stem)
    if match := (span if span and int(span[2]) < int(span[3]) else _PART_NAME.fullmatch(path.stem)):
        return str(path.parent / match[1])
    return name

"""What the names of files and folders tell."""

import re
from typing import NamedTuple

_AUDIO = """wav wave w64 rf64 bwf flac ogg oga opus spx mp3 mp2 mpga aif aiff aifc au snd caf
m4a m4b m4r aac adts wma amr awb wv ape tta tak mpc mka weba ac3 eac3 dts dsf dff sph voc gsm
ra 3ga qta"""
_VIDEO = "mp4 m4v mov mkv webm avi wmv asf flv mpg mpeg mts m2ts 3gp 3g2 ogv mxf vob"
_SUFFIXES = frozenset([*_AUDIO.split(), *_VIDEO.split(), "npy"])

# What operating systems keep at the root of a card, or put in an archive.
_SYSTEM_FOLDER = re.compile(
    r"__MACOSX|\$RECYCLE\.BIN|RECYCLER|System Volume Information|FOUND\.\d{3}|lost\+found", re.I
)
_FOLD_FOLDER = re.compile(r"fold[ _-]?(\d{1,9})", re.IGNORECASE)
_ESC = re.compile(r"([1-5])-(\d+)-[A-Z]{1,2}(?:-\d+)?")
_TAU = re.compile(r"[a-z_]+-([a-z]+-\d+)-\d+(?:-\d+)?-([a-z]|s\d+)")
_TAU_SCENES = "airport|bus|metro|metro_station|park|public_square|shopping_mall|street_[a-z]+|tram"
_TAU_WITHOUT_DEVICE = re.compile(rf"(?:{_TAU_SCENES})-([a-z]+-\d+)-\d+")
_COCHLSCENE = re.compile(r"(?:[A-Za-z]+_)?(user\d+_\d+)_\d+")
# Its sources are numbered below 210,000. A date, as in 2024-1-15-1 or 240501-1-0-0, is none.
_URBANSOUND = re.compile(r"(?!(?:19|20)\d\d-[1-9]-[1-9])((?:1\d|20)\d{4}|\d{3,5})-\d-\d+-\d+")
# BirdNET's segments: a confidence, a number, the recording's name and, in later versions, the span.
_BIRDNET = re.compile(r"[01]\.\d{3}_\d+_(.+?)(?:_[\d.]+s_[\d.]+s)?")
_SPAN = re.compile(r"(.+)_(\d{1,5})_(\d{1,5})")
_PART = re.compile(r"(.+?)[-_ .](?:part|seg|segment|chunk|slice)[-_ ]?\d+", re.IGNORECASE)

SPLITS = {
    **dict.fromkeys(["train", "training", "development"], "train"),
    **dict.fromkeys(["dev", "val", "valid", "validation"], "validation"),
    **dict.fromkeys(["test", "testing", "eval", "evaluation"], "test"),
}


class Provenance(NamedTuple):
    recording: str
    device: str | None = None


def is_recording(name: str) -> bool:
    stem, _, suffix = name.rpartition(".")
    return suffix.lower() in _SUFFIXES and stem[-1:] not in ("", "/")


def is_hidden(name: str) -> bool:
    return name.startswith(".") or bool(_SYSTEM_FOLDER.fullmatch(name))


def stem_of(name: str) -> str:
    last = name.rpartition("/")[2]
    return last.rpartition(".")[0] if is_recording(last) else last


def esc_fold(name: str) -> int | None:
    return int(match[1]) if (match := _ESC.fullmatch(stem_of(name))) else None


def folder_fold(name: str) -> int | None:
    return int(match[1]) if (match := _FOLD_FOLDER.fullmatch(name)) else None


def is_cochlscene(name: str) -> bool:
    return bool(_COCHLSCENE.fullmatch(stem_of(name)))


def city_of(name: str) -> str:
    """As in TAU's names; empty for any other."""
    match = _TAU.fullmatch(stem_of(name)) or _TAU_WITHOUT_DEVICE.fullmatch(stem_of(name))
    return match[1].partition("-")[0] if match else ""


def provenance(name: str) -> Provenance:
    """The recording that a clip's name points to; the name itself if it points to none."""
    stem = stem_of(name)
    if match := _TAU.fullmatch(stem):
        return Provenance(match[1], match[2])
    if match := _ESC.fullmatch(stem):
        return Provenance(match[2])
    for pattern in (_TAU_WITHOUT_DEVICE, _COCHLSCENE, _URBANSOUND, _BIRDNET):
        if match := pattern.fullmatch(stem):
            return Provenance(match[1])
    span = _SPAN.fullmatch(stem)
    if match := (span if span and int(span[2]) < int(span[3]) else _PART.fullmatch(stem)):
        return Provenance("".join(name.rpartition("/")[:2]) + match[1])
    return Provenance(name)

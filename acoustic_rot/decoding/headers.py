"""Formats whose header declares how many bytes of audio follow: WAV, AIFF and their kin."""

import struct
from collections.abc import Iterator
from mmap import mmap
from typing import NamedTuple

from acoustic_rot.decoding.parts import DamageError, Part, Survey

# Programs that write to a pipe cannot know the length, and declare about 2 or 4 GiB, or the most.
_UNKNOWN_LENGTHS = (
    range(0x7F000000, 0x80000100),
    range(0xFFFF0000, 0x100000000),
    range(2**62, 2**64),
)
_TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS")
# Fewer stray bytes after the audio are padding, and at most some hundredths of a second.
_MOST_STRAY_BYTES = 1024
_JOINED = "holds several files joined end to end; join them with an audio editor"
_ASF = bytes.fromhex("3026b275")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


class _Chunking(NamedTuple):
    first: int  # where the first chunk starts
    header: str  # a chunk's name and size, for `struct`
    alignment: int
    audio: bytes  # the name of the chunk that holds the samples
    preamble: int = 0  # that chunk's bytes before them
    counted: int = 0  # the header's bytes that a size includes


_WAV = _Chunking(12, "<4sI", 2, b"data")
_CHUNKINGS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"BW64": _WAV,
    b"RIFX": _Chunking(12, ">4sI", 2, b"data"),
    b"riff": _Chunking(40, "<4s12xQ", 8, b"data", counted=24),
    b"FORM": _Chunking(12, ">4sI", 2, b"SSND", preamble=8),
    b"caff": _Chunking(8, ">4sQ", 1, b"data", preamble=4),
}


def survey_header(data: mmap) -> Survey | None:
    """Compare the declared length with what is there. None if the format declares none."""
    magic, whole = data[:4], Survey([Part(0, len(data))])
    if magic == _ASF and (at := data.find(_ASF_PROPERTIES, 0, 2**20)) > 0:
        _require(size := int.from_bytes(data[at + 40 : at + 48], "little"), len(data))
        if size and data.find(data[:16], size) > 0:
            raise DamageError(_JOINED)
    if data[4:8] == b"ftyp" and _boxes(data).count(b"moov") > 1:
        raise DamageError(_JOINED)
    if data[8:12] == b"AVI ":
        _require(int.from_bytes(data[4:8], "little"), len(data))
    if (found := _audio_bytes(data)) is None:
        return None
    start, declared = found
    present = len(data) - start
    if declared > present:
        _require(declared, present)
        return whole
    if not _is_audio_after(data, start + declared, declared):
        return whole
    remark = f"its header was never finished: it declares {declared} of {present} bytes of audio"
    return Survey([Part(start, len(data), raw=True)], f"{remark}. All of them were read")


def _boxes(data: mmap) -> list[bytes]:
    """The names of an MP4 file's outermost boxes."""
    names, at = [], 0
    while at + 16 <= len(data):
        size, name, long_size = struct.unpack_from(">I4sQ", data, at)
        names.append(name)
        at += max(8, (long_size if size == 1 else size) or len(data))
    return names


def _require(declared: int, present: int) -> None:
    if declared > present + 1 and not any(declared in sizes for sizes in _UNKNOWN_LENGTHS):
        raise DamageError(f"truncated: {max(present, 0)} of {declared} bytes of audio are there")


def _audio_bytes(data: mmap) -> tuple[int, int] | None:
    """Where the samples start, and how many bytes of them are declared."""
    if data[:4] in (b".snd", b"dns.") and len(data) >= 12:
        start, size = struct.unpack_from(">II" if data[:4] == b".snd" else "<II", data, 4)
        return start, size
    if (chunking := _CHUNKINGS.get(data[:4])) is None:
        return None
    long_size = None
    for name, start, size in _chunks(data, chunking, chunking.first):
        if name == b"ds64":
            long_size = int.from_bytes(data[start + 8 : start + 16], "little")
        if name == chunking.audio:
            size = size if long_size is None else long_size
            return start + chunking.preamble, max(size - chunking.preamble, 0)
    return None


def _chunks(data: mmap, chunking: _Chunking, at: int) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and the start and size of its content."""
    while (start := at + struct.calcsize(chunking.header)) <= len(data):
        name, size = struct.unpack_from(chunking.header, data, at)
        size = max(size - chunking.counted, 0)
        yield name, start, size
        at = start + size + -size % chunking.alignment


def _is_audio_after(data: mmap, end: int, declared: int) -> bool:
    """Whether what follows the declared audio is neither a chunk, a tag nor padding."""
    if len(data) - end <= _MOST_STRAY_BYTES:
        return False
    chunking = _CHUNKINGS.get(data[:4], _WAV)
    for at in (end, end + -declared % chunking.alignment):  # not every program pads
        if data[at : at + 4] == data[:4]:
            raise DamageError(_JOINED)
        if data[at : at + 8].startswith(_TAGS):
            return False
        name, start, size = next(_chunks(data, chunking, at))
        if name.replace(b"_", b"a").strip().isalnum() and start + size <= len(data) + 1:
            return False
    blocks = (data[at : at + 2**16] for at in range(end, len(data), 2**16))
    return not declared or any(block.strip(b"\0") for block in blocks)

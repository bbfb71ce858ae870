"""Formats that are a run of frames or pages, and so can be joined end to end: MP3 and Ogg."""

import re
from mmap import mmap
from typing import NamedTuple

from acoustic_rot.decoding.parts import DamageError, Part, Survey

# Layer III's kbit/s and sample rates, by the header's fields.
_MPEG1_BITRATES = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_BITRATES = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_RATES = {3: (44100, 48000, 32000, 0), 2: (22050, 24000, 16000, 0), 0: (11025, 12000, 8000, 0)}
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_LENGTH_HEADER = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f](....)", re.DOTALL)
# So many frames in a row are not chance.
_LEAST_FRAMES = 3
_FIRST_PAGE, _LAST_PAGE = 2, 4
_PAGE_HEADER = 27


class _Run(NamedTuple):
    """MP3 frames without a gap."""

    start: int
    end: int
    frames: int
    declared: int | None
    constant: bool  # in bit rate


def survey_mp3(data: mmap, suffix: str) -> Survey | None:
    """One part for each run of frames. None if it is no MP3."""
    at = _after_tag(data, 0)
    if _run_from(data, at, _LEAST_FRAMES).frames < _LEAST_FRAMES and (
        suffix != ".mp3" or data[at : at + 4].strip(b"\0").isalnum() or data[4:8] == b"ftyp"
    ):
        return None
    runs: list[_Run] = []
    remark = ""
    while sync := _SYNC.search(data, at):
        run = _run_from(data, sync.start())
        if run.frames < _LEAST_FRAMES:
            at = sync.end()
            continue
        if runs and run.start > at and data[at : at + 3] not in (b"TAG", b"APE", b"LYR"):
            remark = "is damaged in places; the rest was read"
        if run.declared and run.frames < run.declared - 1:
            remark = f"is cut or damaged: {run.frames} of {run.declared} frames precede the break"
        runs.append(run)
        at = _after_tag(data, run.end)
    parts = [Part(run.start, run.end, needs_ffmpeg=not _has_known_length(run)) for run in runs]
    return Survey(parts, remark) if parts else None


def _has_known_length(run: _Run) -> bool:
    """libsndfile stops at the declared length or, without one, at that of a constant bit rate."""
    return run.constant if run.declared is None else abs(run.frames - run.declared) <= 1


def _after_tag(data: mmap, at: int) -> int:
    """Skip ID3v2 tags, whose pictures may hold anything."""
    while data[at : at + 3] == b"ID3" and at + 10 <= len(data):
        at += 10 + sum((data[at + 9 - k] & 127) << 7 * k for k in range(4))
    return at


def _run_from(data: mmap, start: int, most: float = float("inf")) -> _Run:
    at, frames, declared, bitrates = start, 0, None, set()
    while frames < most and (size := _frame_size(data[at : at + 3])) and at + size <= len(data):
        header = _LENGTH_HEADER.search(data, at, at + 52)
        if frames and (header or (data[at + 2] ^ data[start + 2]) & 12):
            break  # another file begins
        if header:
            declared = int.from_bytes(header[1], "big") + 1  # it does not count itself
        bitrates.add(data[at + 2] >> 4)
        at, frames = at + size, frames + 1
    return _Run(start, at, frames, declared, len(bitrates) == 1)


def _frame_size(header: bytes) -> int:
    """In bytes; 0 if no frame starts so."""
    if len(header) < 3 or not _SYNC.match(header):
        return 0
    version = header[1] >> 3 & 3
    bitrate = (_MPEG1_BITRATES if version == 3 else _MPEG2_BITRATES)[header[2] >> 4]
    if not (bitrate and (rate := _RATES[version][header[2] >> 2 & 3])):
        return 0
    return (144_000 if version == 3 else 72_000) * bitrate // rate + (header[2] >> 1 & 1)


def survey_ogg(data: mmap) -> Survey | None:
    """One part for each link of a chain. None if it is no Ogg."""
    if data[:4] != b"OggS":
        return None
    parts, at, start, end = [], 0, 0, 0
    unfinished: set[bytes] = set()
    while (at := data.find(b"OggS\0", at)) >= 0 and at + _PAGE_HEADER <= len(data):
        flags, stream, body = (
            data[at + 5],
            data[at + 14 : at + 18],
            at + _PAGE_HEADER + data[at + 26],
        )
        end = body + sum(data[at + _PAGE_HEADER : body])
        if flags & _FIRST_PAGE:
            start = start if unfinished else at
            unfinished.add(stream)
        if flags & _LAST_PAGE and end <= len(data) and stream in unfinished:
            unfinished.remove(stream)
            parts += [] if unfinished else [Part(start, end)]
        at = end
    if unfinished and end == len(data):  # whole pages, as a segmenter or a stopped stream leaves
        return Survey(
            [*parts, Part(start, end)], "its Ogg stream has no end mark, so it may be cut"
        )
    if unfinished or not parts:
        raise DamageError("truncated: the Ogg stream has no end")
    return Survey(parts)

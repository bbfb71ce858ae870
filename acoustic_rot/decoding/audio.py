"""Decoding a file block by block: with libsndfile where it is right, and else with FFmpeg."""

import mmap
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import soxr

from acoustic_rot.decoding.decoder_messages import hushed
from acoustic_rot.decoding.ffmpeg import decode_with_ffmpeg, falls_short
from acoustic_rot.decoding.framing import survey_mp3, survey_ogg
from acoustic_rot.decoding.headers import survey_header
from acoustic_rot.decoding.parts import DamageError, Part, PartFile, Survey
from acoustic_rot.errors import BadFileError
from acoustic_rot.util.arrays import Floats

BLOCK_SAMPLES = 1 << 18
LOUDEST = 1e30
_BARE_ENCODINGS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_LITTLE_ENDIAN = ("WAV", "WAVEX", "RF64", "W64")
_SURVEYED = ("MP3", "MPEG_LAYER_III")
_UNKNOWN_FRAMES = 2**62


class Audio(NamedTuple):
    """What checking a file found."""

    samples: int
    rate: int
    by_ffmpeg: bool
    remark: str


class _UnreadError(DamageError):
    """libsndfile failed, and FFmpeg may do better."""


class _Sequential(soundfile.SoundFile):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        with hushed:
            super().__init__(*arguments, **options)

    def next_block(self) -> Floats:
        with hushed:
            size = max(1, BLOCK_SAMPLES // self.channels)
            return np.asarray(self.read(size, dtype="float64", always_2d=True))

    def seekable(self) -> bool:
        # soundfile otherwise seeks after each read, which makes the MP3 decoder drop its state.
        return False


def check_audio(path: Path) -> Audio:
    """Raise unless all of the file can be read, and find out which decoder does so."""
    try:
        try:
            return _check_with_libsndfile(path)
        except _UnreadError:
            return _count(path, by_ffmpeg=True)
    except DamageError as error:
        raise BadFileError.about(path, str(error)) from error


def read_audio(path: Path, *, by_ffmpeg: bool = False) -> Iterator[tuple[Floats, int]]:
    """Yield blocks of shape (time, channels) on a scale of ±1, with the rate that they share."""
    try:
        yield from _blocks(path, by_ffmpeg, [])
    except DamageError as error:
        raise BadFileError.about(path, str(error)) from error


def _survey(path: Path) -> Survey:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = survey_header(data) or survey_ogg(data) or survey_mp3(data, path.suffix.lower())
        return found or Survey([Part(0, len(data))])


def _check_with_libsndfile(path: Path) -> Audio:
    survey, size = _survey(path), path.stat().st_size
    if survey != Survey([Part(0, size)]):
        return _count(path, by_ffmpeg=False)
    with ExitStack() as stack:
        sound = _open(path, survey.parts[0], stack)
        # Uncompressed integers can hide no fault that the header does not show.
        if sound.subtype.startswith("PCM") and sound.format in (*_LITTLE_ENDIAN, "AIFF"):
            return Audio(sound.frames, sound.samplerate, False, "")
        # libsndfile stops at the length that it guessed, or that a FLAC file declares.
        is_guess = sound.subtype.startswith("MPEG") and (sound.format, sound.subtype) != _SURVEYED
        plain_size = sound.frames * sound.channels * (3 if sound.subtype == "PCM_24" else 2)
        is_too_large = sound.format == "FLAC" and size > plain_size
    audio = _count(path, by_ffmpeg=False)
    if is_guess or is_too_large:
        with suppress(DamageError):
            other = _count(path, by_ffmpeg=True)
            if falls_short(audio.samples / audio.rate, other.samples / other.rate):
                return other._replace(
                    remark="its header declares less than it holds. All was read" * is_too_large
                )
    return audio


def _count(path: Path, *, by_ffmpeg: bool) -> Audio:
    remarks: list[str] = []
    sizes = [(len(block), rate) for block, rate in _blocks(path, by_ffmpeg, remarks)]
    remark = next(filter(None, remarks), "")
    return Audio(sum(size for size, _ in sizes), sizes[0][1] if sizes else 1, by_ffmpeg, remark)


def _blocks(path: Path, by_ffmpeg: bool, remarks: list[str]) -> Iterator[tuple[Floats, int]]:
    survey = _survey(path)
    remarks.append(survey.remark)

    def decoded() -> Iterator[tuple[Floats, int]]:
        for part in survey.parts:
            if part.raw or not (by_ffmpeg or part.needs_ffmpeg):
                yield from _decode(path, part)
            else:
                remarks.append((yield from decode_with_ffmpeg(path, part)))

    first_rate = 0
    for block, rate in decoded():
        if not (block.min() > -LOUDEST and block.max() < LOUDEST):
            raise DamageError("holds NaN or infinite samples")
        first_rate = first_rate or rate
        # Files that were joined may differ in rate.
        yield block if rate == first_rate else soxr.resample(block, rate, first_rate), first_rate


def _open(path: Path, part: Part, stack: ExitStack) -> _Sequential:
    name = str(path) if os.name == "nt" else os.fsencode(path)
    is_whole = part == Part(0, path.stat().st_size)
    try:
        if part.raw:
            return stack.enter_context(_open_raw(name, stack.enter_context(PartFile(path, part))))
        # From a name, libsndfile would take anything that ends in .mp3 for one, and complain aloud.
        if is_whole and path.suffix.lower() != ".mp3":
            return stack.enter_context(_Sequential(name))
        return stack.enter_context(_Sequential(stack.enter_context(PartFile(path, part))))
    except (soundfile.LibsndfileError, TypeError) as error:
        raise _UnreadError("not audio that can be decoded") from error


def _open_raw(name: str | bytes, file: PartFile) -> _Sequential:
    with soundfile.SoundFile(name) as header:
        if not header.subtype.startswith(_BARE_ENCODINGS):
            raise DamageError("its header was never finished; save it again from an audio editor")
        usual = "LITTLE" if header.format in _LITTLE_ENDIAN else "BIG"
        endian = usual if header.endian == "FILE" else header.endian
        form = header.samplerate, header.channels, header.subtype, endian
    return _Sequential(file, "r", *form, format="RAW")


def _decode(path: Path, part: Part) -> Generator[tuple[Floats, int], None, None]:
    with ExitStack() as stack:
        sound, decoded = _open(path, part, stack), 0
        rate = sound.samplerate
        try:
            while len(block := sound.next_block()):
                decoded += len(block)
                yield block, rate
        except soundfile.LibsndfileError as error:
            raise _UnreadError(
                f"truncated or damaged ({error.error_string.rstrip('.')})"
            ) from error
        if sound.format == "FLAC" and decoded < sound.frames < _UNKNOWN_FRAMES:
            raise DamageError(f"truncated: {decoded} of {sound.frames} samples are there")
        if sound.frames < _UNKNOWN_FRAMES and falls_short(decoded / rate, sound.frames / rate):
            raise _UnreadError(
                f"truncated or damaged: {decoded} of {sound.frames} samples are there"
            )

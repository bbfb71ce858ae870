"""Decoding audio, block by block, to one channel at the working sample rate."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from acoustic_rot._arrays import Floats
from acoustic_rot.errors import BadFileError
from acoustic_rot.features.settings import FRAME_LENGTH, SAMPLE_RATE

_BLOCK_SAMPLES = 1 << 18
_LOUDEST = 1e30
# libsndfile reads a cut file as a shorter one, and mentions the cut only in its log.
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
_CUT_OGG = re.compile(r"lacks an end-of-stream|ended unexpectedly|Junk after the last page")
# Programs that write to a pipe cannot know the length, and declare about 2 or 4 GiB.
_UNKNOWN_LENGTHS = (range(0x7F000000, 0x80000100), range(0xFFFF0000, 0x100000000))


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile otherwise seeks after each read, which makes the MP3 decoder drop its state.
        return False


def read_audio(path: Path, channel: str = "mid") -> Iterator[Floats]:
    """Yield the samples of one channel at 44.1 kHz, on a scale of ±1."""
    with _open(path) as sound:
        blocks = (pick_channel(block, channel) for block in _decode(path, sound))
        if sound.samplerate == SAMPLE_RATE:
            yield from blocks
            return
        resampler = soxr.ResampleStream(sound.samplerate, SAMPLE_RATE, 1, dtype="float64")
        for block in blocks:
            yield resampler.resample_chunk(np.ascontiguousarray(block))
        yield resampler.resample_chunk(np.empty(0), last=True)


def check_audio(path: Path) -> float:
    """Return the duration in seconds, or raise if the file is damaged or too short."""
    with _open(path) as sound:
        # Uncompressed integers can hide no fault that the header does not show.
        plain = sound.subtype.startswith("PCM") and sound.format != "FLAC"
        samples = sound.frames if plain else sum(len(block) for block in _decode(path, sound))
        seconds = float(samples / sound.samplerate)
    if seconds < FRAME_LENGTH / SAMPLE_RATE:
        raise BadFileError.about(
            path, f"too short: {seconds * 1000:.0f} ms, and one frame is 40 ms"
        )
    return seconds


def pick_channel(samples: Floats, channel: str) -> Floats:
    """One signal from samples of shape (time, channels)."""
    left, right = samples[:, 0], samples[:, min(1, samples.shape[1] - 1)]
    if channel == "side":
        return (left - right) / 2
    if channel == "mid" and samples.shape[1] > 1:
        return np.asarray(sum(samples.T)) / samples.shape[1]
    return right if channel == "right" else left


def _open(path: Path) -> soundfile.SoundFile:
    try:
        sound = _Sequential(str(path) if os.name == "nt" else os.fsencode(path))
    except (soundfile.LibsndfileError, TypeError) as error:
        detail = getattr(error, "error_string", str(error)).rstrip(".")
        raise BadFileError.about(path, f"not audio that can be decoded ({detail})") from error
    if cause := _truncation(sound):
        sound.close()
        raise BadFileError.about(path, cause)
    return sound


def _truncation(sound: soundfile.SoundFile) -> str | None:
    if sound.format == "OGG" and _CUT_OGG.search(sound.extra_info):
        return "truncated: the Ogg stream has no end"
    if match := _SHORT_CHUNK.search(sound.extra_info):
        declared, present = map(int, match.groups())
        if declared > present + 1 and not any(declared in sizes for sizes in _UNKNOWN_LENGTHS):
            return f"truncated: {present} of {declared} bytes of audio are there"
    return None


def _decode(path: Path, sound: soundfile.SoundFile) -> Iterator[Floats]:
    decoded = 0
    while True:
        try:
            block = sound.read(_BLOCK_SAMPLES // sound.channels, dtype="float64", always_2d=True)
        except soundfile.LibsndfileError as error:
            cause = f"truncated or damaged ({error.error_string.rstrip('.')})"
            raise BadFileError.about(path, cause) from error
        if not len(block):
            break
        if not (block.min() > -_LOUDEST and block.max() < _LOUDEST):
            raise BadFileError.about(path, "holds NaN or infinite samples")
        decoded += len(block)
        yield block
    # An MP3 header only estimates the length, and a streamed FLAC declares none.
    if sound.format == "FLAC" and decoded < sound.frames < 2**62:
        raise BadFileError.about(path, f"truncated: {decoded} of {sound.frames} samples are there")

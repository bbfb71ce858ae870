"""Decoding through FFmpeg's libraries, which are imported only when a file needs them."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.decoding.parts import DamageError, Part, PartFile
from acoustic_rot.util.arrays import Floats

# FFmpeg gets an open file and may use no protocol, so a playlist can reach nothing else.
_OPTIONS = {"protocol_whitelist": "none"}
# Containers that store their length. For others FFmpeg guesses one from the bit rate.
_DECLARING = {
    "mov",
    "matroska",
    "ogg",
    "flac",
    "wv",
    "ape",
    "tta",
    "tak",
    "nistsphere",
    "dsf",
    "flv",
}
_BLOCK_SAMPLES = 1 << 18


def falls_short(present: float, declared: float) -> bool:
    """Of seconds, by more than a lossy codec's delay and padding explain."""
    return present < declared - min(0.25, 0.05 + 0.05 * declared)


def has_audio(path: Path) -> bool:
    try:
        with _opened(path, Part(0, path.stat().st_size)):
            return True
    except (DamageError, OSError):
        return False


def decode_with_ffmpeg(path: Path, part: Part) -> Generator[tuple[Floats, int], None, str]:
    """Yield blocks of shape (time, channels) with their rate; return a remark for the user."""
    import av

    with _opened(path, part) as (container, stream):
        present, end, lost = 0.0, 0.0, 0
        held: list[Floats] = []
        form, count = (0, 0), 0
        try:
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    frames, lost = [], lost + 1
                for frame in frames:
                    samples = _samples(frame)
                    if held and (count >= _BLOCK_SAMPLES or form != (frame.rate, samples.shape[1])):
                        yield np.concatenate(held), form[0]
                        held, count = [], 0
                    held.append(samples)
                    form, count = (frame.rate, samples.shape[1]), count + samples.size
                    present += frame.samples / frame.rate
                    end = max(end, (frame.time or 0) + frame.samples / frame.rate)
        except av.FFmpegError as error:
            raise DamageError(f"truncated or damaged ({error.strerror})") from error
        if held:
            yield np.concatenate(held), form[0]
        declared = _declared_seconds(container, stream)
        end -= max(0.0, float((stream.start_time or 0) * stream.time_base))
        if falls_short(max(present, end), declared):
            raise DamageError(f"truncated: {present:.2f} of {declared:.2f} seconds are there")
        if lost and not present:
            raise DamageError("not audio that can be decoded")
        # One bad packet is often a tag.
        is_patchy = lost > 1 or falls_short(present, min(end, declared))
        return f"is damaged in places; {present:.2f} seconds could be read" if is_patchy else ""


@contextmanager
def _opened(path: Path, part: Part) -> Iterator[tuple[Any, Any]]:
    import av

    with PartFile(path, part) as file:
        try:
            container = av.open(file, "r", container_options=_OPTIONS, metadata_errors="ignore")
        except (av.FFmpegError, ValueError, OSError) as error:
            raise DamageError("not audio that can be decoded, or truncated") from error
        with container:
            streams = [s for s in container.streams.audio if s.codec_context and s.sample_rate]
            if not streams:
                raise DamageError("not audio: it has no sound track that can be decoded")
            best = container.streams.best("audio")
            yield container, best if best in streams else streams[0]


def _samples(frame: Any) -> Floats:
    """On a scale of ±1."""
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return np.asarray(values, dtype=np.float64)
    return np.asarray(values / 2.0 ** (8 * values.itemsize - 1) - (values.dtype.kind == "u"))


def _declared_seconds(container: Any, stream: Any) -> float:
    """0 if the container does not say."""
    if container.format.name.split(",")[0] not in _DECLARING:
        return 0.0
    if stream.duration:
        return float(stream.duration * stream.time_base)
    start = max(0.0, float((stream.start_time or 0) * stream.time_base))
    try:  # Matroska's tag; the container's own length may be that of a longer video
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
        return 3600 * hours + 60 * minutes + seconds - start
    except (KeyError, ValueError):
        return (container.duration or 0) / 1e6 - start if len(container.streams) == 1 else 0.0

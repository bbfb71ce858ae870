"""Finding every unusable file before any long work begins."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acoustic_rot._parallel import Workers
from acoustic_rot._progress import progress
from acoustic_rot._store import Store, digest
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import AcousticRotWarning, BadFile, BadFileError
from acoustic_rot.features.reading import Shape, check_present, inspect_file, kept_frames
from acoustic_rot.features.settings import (
    CEPSTRA,
    FRAMES_PER_SECOND,
    MOST_BANDS,
    PAPER_BANDS,
    FeatureSettings,
)
from acoustic_rot.features.spectrogram_file import is_spectrogram, require_scale

MOST_HOURS = 6


class Screened(NamedTuple):
    keys: dict[int, str]  # for each usable clip, a digest of its content
    bad: dict[int, BadFile]
    bands: int
    audio_bands: int  # how many to analyse audio in


def screen(
    clips: Sequence[Clip],
    settings: FeatureSettings,
    workers: Workers,
    store: Store,
    *,
    bands: int | None = None,
    windowed: bool = False,
) -> Screened:
    """Check all clips. They must have `bands` mel bands; by default, as many as most have."""
    spectrograms = [clip.path for clip in clips if is_spectrogram(clip.path)]
    if spectrograms:
        require_scale(spectrograms[0], settings.logmel)
    found: dict[int, tuple[str, Shape] | str] = {}
    with progress("checking files", len(clips)) as advance:
        tasks = ((index, (clip, settings, store)) for index, clip in enumerate(clips))
        for index, result in workers.run(_inspect, tasks):
            found[index] = result
            advance(1)

    shapes = [result[1] for _, result in sorted(found.items()) if not isinstance(result, str)]
    expected = bands or _usual_bands([s._replace(bands=s.bands or settings.bands) for s in shapes])
    if not bands and any(shape.bands == PAPER_BANDS for shape in shapes):
        expected = _usual_bands([s._replace(bands=s.bands or PAPER_BANDS) for s in shapes])
    # Under any preset, audio can stand beside spectrograms that were made as in the paper.
    audio_bands = PAPER_BANDS if expected == PAPER_BANDS else settings.bands
    keys, bad = {}, {}
    for index, result in sorted(found.items()):
        clip = clips[index]
        if isinstance(result, str):
            cause: str | None = result
        else:
            shape = result[1]._replace(bands=result[1].bands or audio_bands)
            cause = _misfit(clip, shape, expected, windowed)
        if cause:
            bad[index] = BadFile(str(clip.path), cause)
        else:
            keys[index] = digest(result[0], clip.excluded)
    if len({is_spectrogram(clips[index].path) for index in keys}) > 1:
        warnings.warn(
            f"{spectrograms[0]}: spectrograms are mixed with audio; their features compare only "
            "if they were computed the same way",
            AcousticRotWarning,
            stacklevel=2,
        )
    return Screened(keys, bad, expected, audio_bands)


def settle(screened: Screened, *, skip_bad: bool) -> None:
    """Raise for the bad files, or warn if they may be skipped and some file is left."""
    if not (bad := list(screened.bad.values())):
        return
    if not screened.keys:
        raise BadFileError(bad)
    if not skip_bad:
        raise BadFileError(bad, "Repair or remove what is listed, or go on without it: --skip-bad")
    for file, cause in bad:
        warnings.warn(f"left out {file}: {cause}", AcousticRotWarning, stacklevel=2)


def _inspect(clip: Clip, settings: FeatureSettings, store: Store) -> tuple[str, Shape] | str:
    """The file's digest and shape, or the cause of its failure."""
    try:
        check_present(clip.path)
        with clip.path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        key = digest(content, settings.logmel if is_spectrogram(clip.path) else None)
        if stored := store.load("files", key):
            return key, Shape(*stored["shape"].tolist())
        shape = inspect_file(clip.path, settings)
    except BadFileError as error:
        return error.files[0].cause
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    store.save("files", key, {"shape": np.array(shape)})
    return key, shape


def _usual_bands(shapes: list[Shape]) -> int:
    rows, columns = (
        Counter(sizes) for sizes in ([s.bands for s in shapes], [s.frames for s in shapes])
    )
    plausible = [count for count, _ in rows.most_common() if CEPSTRA <= count <= MOST_BANDS]
    # Clips differ in length, not in bands: if only the rows vary, and widely, all are transposed.
    all_transposed = len(columns) == 1 and len(rows) > max(2, len(shapes) / 2)
    if plausible and not all_transposed:
        return plausible[0]
    return columns.most_common(1)[0][0] if shapes and max(columns) <= MOST_BANDS else 0


def _misfit(clip: Clip, shape: Shape, bands: int, windowed: bool) -> str | None:
    if shape.bands != bands or bands < CEPSTRA:
        if not is_spectrogram(clip.path):
            return f"is audio, which cannot be compared with spectrograms of {bands} bands"
        if shape.frames == bands >= CEPSTRA:
            return f"transposed: its shape is {tuple(shape)}, but it must be bands by frames"
        wanted = bands if bands >= CEPSTRA else f"{CEPSTRA} to {MOST_BANDS}"
        return f"has {shape.bands} bands (rows), but {wanted} are expected"
    if not windowed and shape.frames > MOST_HOURS * 3600 * FRAMES_PER_SECOND:
        return f"is longer than the limit of {MOST_HOURS} hours; cut it, or predict with --window"
    if clip.excluded and not kept_frames(shape.frames, clip.excluded).any():
        return "too short: its damaged spans cover all of it"
    return None

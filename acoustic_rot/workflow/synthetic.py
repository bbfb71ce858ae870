"""Synthetic scenes in the DCASE layout. They exercise the pipeline and say nothing of real sound.

Scenes share their ambiences and their events, in different combinations, and every recording has
its own level and colour. That makes them confusable, so that systems differ.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from acoustic_rot.datasets.layouts.reader import SYNTHETIC_MARK
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.atomic import atomic_path, write_text
from acoustic_rot.util.arrays import Floats

_RATE = 44_100
_FOLDS = 4


class _Scene(NamedTuple):
    resonance: float  # Hz
    events: tuple[str, ...]
    events_per_second: float


_SCENES = {
    "cafe/restaurant": _Scene(700, ("clink", "voice"), 3.0),
    "park": _Scene(900, ("bird", "voice"), 2.0),
    "forest_path": _Scene(1100, ("bird", "step"), 2.0),
    "office": _Scene(600, ("clink", "step"), 1.5),
    "tram": _Scene(450, ("step", "voice"), 2.0),
}


def write_scenes(
    folder: Path, *, recordings: int = 8, clips: int = 2, seconds: int = 3, seed: int = 0
) -> None:
    """Write stereo 24-bit WAV files: for each scene, `recordings` that are cut into `clips`."""
    if folder.is_dir() and any(folder.iterdir()) and not (folder / SYNTHETIC_MARK).is_file():
        raise AcousticRotError(f"{folder}: holds other files; choose another folder")
    write_text(folder / SYNTHETIC_MARK, "This audio is synthetic, made by acoustic-rot.\n")
    rng = np.random.default_rng(seed)
    rows = []
    for scene_number, (label, scene) in enumerate(_SCENES.items()):
        for number in range(recordings):
            sound = _recording(scene, clips * seconds, rng)
            for start in range(0, clips * seconds, seconds):
                name = f"audio/s{scene_number}{number:02}_{start}_{start + seconds}.wav"
                _write(folder / name, sound[start * _RATE : (start + seconds) * _RATE])
                rows.append((name, label, number % _FOLDS + 1))

    write_text(folder / "meta.txt", "".join(f"{name}\t{label}\n" for name, label, _ in rows))
    for fold in range(1, min(_FOLDS, recordings) + 1):
        lists = {
            "train": [f"{name}\t{label}\n" for name, label, k in rows if k != fold],
            "evaluate": [f"{name}\t{label}\n" for name, label, k in rows if k == fold],
            "test": [f"{name}\n" for name, _, k in rows if k == fold],
        }
        for role, lines in lists.items():
            write_text(folder / "evaluation_setup" / f"fold{fold}_{role}.txt", "".join(lines))


def write_new_clip(path: Path, label: str, *, seconds: int = 3, seed: int = 0) -> None:
    """A clip of a recording that is not among those of `write_scenes`."""
    _write(path, _recording(_SCENES[label], seconds, np.random.default_rng([seed, 1])))


def _write(path: Path, clip: Floats) -> None:
    with atomic_path(path, durable=False) as temporary:
        soundfile.write(temporary, clip, _RATE, "PCM_24", format="WAV")


def _recording(scene: _Scene, seconds: int, rng: np.random.Generator) -> Floats:
    length = seconds * _RATE
    octaves = np.log2(np.fft.rfftfreq(length, 1 / _RATE) + 30)
    centre = np.log2(scene.resonance) + rng.normal(0, 0.15)
    colour_db = 8 * np.exp(-((octaves - centre) ** 2)) - rng.uniform(3.3, 3.7) * (octaves - centre)
    spectrum = np.fft.rfft(rng.standard_normal((2, length))) * 10 ** (colour_db / 20)
    sound = np.fft.irfft(spectrum, length).T
    sound /= sound.std()
    for _ in range(rng.poisson(scene.events_per_second * seconds)):
        event = _event(rng.choice(scene.events), rng) * rng.uniform(0.3, 2.0)
        start, pan = rng.integers(length - len(event)), rng.random()
        sound[start : start + len(event)] += np.outer(event, [pan, 1 - pan])
    return np.clip(sound * 10 ** rng.uniform(-1.8, -1.6), -1, 1)


def _event(kind: str, rng: np.random.Generator) -> Floats:
    time = np.arange(int(rng.uniform(0.1, 0.3) * _RATE)) / _RATE
    swell, decay = np.hanning(len(time)), np.exp(-30 * time)
    if kind == "bird":
        return swell * np.sin(2 * np.pi * rng.uniform(2500, 4500) * time * (1 + time))
    if kind == "clink":
        return decay * np.sin(2 * np.pi * rng.uniform(2500, 6000) * time)
    if kind == "voice":
        pitch = rng.uniform(110, 240)
        return swell * sum(np.sin(2 * np.pi * pitch * k * time) / np.sqrt(k) for k in range(1, 15))
    return decay * rng.standard_normal(len(time))

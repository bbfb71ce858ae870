"""Time CLAP's fast audio encoder beside transformers, on one core, and compare their embeddings.

python -m benchmarks.clap FOLDER [--clips 48] [--batch 8]

FOLDER holds recordings of at least 5 s, such as ESC-10's. Both sides start from samples at 48 kHz,
so the spectrograms are timed too. It needs the extra `embed`.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
import soxr

from acoustic_rot import Settings
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.runtime.threads import one_blas_thread
from benchmarks.common import in_fresh_process, peak_megabytes, print_header, print_row, timed

NAME, RATE = Settings(preset="pretrained").embed, 48_000


def clips_in(folder: Path, count: int, seconds: int) -> list[np.ndarray]:
    """Return `count` clips from the folder, looped to length, at the level that the preset uses."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix in (".ogg", ".wav", ".flac"))
    clips = []
    for path in paths[:: max(1, len(paths) // count)][:count]:
        samples, rate = soundfile.read(path, always_2d=True)
        clip = np.resize(soxr.resample(samples.mean(axis=1), rate, RATE), seconds * RATE)
        energy = np.cumsum(np.r_[0, (clip - clip.mean()) ** 2])
        loudest = np.sqrt((energy[RATE:] - energy[:-RATE]).max() / RATE)
        clips.append((0.1 * clip / loudest).astype(np.float32))
    return clips


def ours(clips: list[np.ndarray]) -> np.ndarray:
    """Return the fast encoder's mean embedding of each clip, without the preset's floor."""
    fast = open_clap(NAME).fast()
    return np.array([np.mean([p.embedding for p in fast.pieces(c, RATE)], axis=0) for c in clips])


class Theirs:
    """The audio encoder and feature extractor of transformers."""

    def __init__(self, batch: int) -> None:
        import torch
        import transformers

        torch.set_num_threads(1)
        self._model = transformers.ClapModel.from_pretrained(NAME).eval().requires_grad_(False)
        self._extractor = transformers.ClapFeatureExtractor.from_pretrained(NAME)
        self._batch = batch

    def __call__(self, clips: list[np.ndarray]) -> np.ndarray:
        """Return each clip's embedding, computed in batches."""
        parts = []
        for first in range(0, len(clips), self._batch):
            batch = clips[first : first + self._batch]
            inputs = self._extractor(batch, sampling_rate=RATE, return_tensors="pt")
            inputs["is_longer"][:] = False  # It marks a random one.
            parts.append(self._model.get_audio_features(**inputs).pooler_output.numpy())
        return np.concatenate(parts)


def print_memory(folder: Path, batch: int | None) -> None:
    """Print the peak memory of encoding 16 clips, by transformers or without `batch` by us."""
    (Theirs(batch) if batch else ours)(clips_in(folder, 16, 10))
    print(f"Peak memory, {'transformers' if batch else 'ours'}: {peak_megabytes():,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--clips", type=int, default=48)
    parser.add_argument("--batch", type=int, default=8)
    options = parser.parse_args()
    for batch in None, options.batch:
        in_fresh_process(print_memory, options.folder, batch)
    theirs = Theirs(options.batch)
    print_header("Clip", "transformers, ms", "Ours, ms", "Ratio", "Mean cosine", "Least cosine")
    for seconds in 5, 10:
        clips = clips_in(options.folder, options.clips, seconds)
        with one_blas_thread:
            (slow, expected), (fast, found) = (
                timed(lambda f=f, c=clips: f(c), 3) for f in (theirs, ours)
            )
        cosines = (expected * found).sum(axis=1) / np.linalg.norm(found, axis=1)
        times = (f"{1000 * each / len(clips):.0f}" for each in (slow, fast))
        print_row(
            f"{seconds} s",
            *times,
            f"{slow / fast:.1f}×",
            f"{cosines.mean():.3f}",
            f"{cosines.min():.3f}",
        )


if __name__ == "__main__":
    main()

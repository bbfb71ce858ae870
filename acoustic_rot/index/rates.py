"""The sample rate up to which an index analyses its recordings."""

from collections.abc import Sequence
from pathlib import Path

from acoustic_rot.audio.ffmpeg import declared_rate
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import first_few, warn
from acoustic_rot.index.storage import StoredIndex


def highest_rate(clips: Sequence[Clip], analysed: float) -> tuple[float | None, list[Clip]]:
    """Return the highest sample rate in Hz among the clips' files, and the clips that reach it.

    Rates count only up to `analysed`, the rate at which features are computed. The first result is
    None if some clip reaches that, or if no file declares a rate.
    """
    rates = [min(declared_rate(Path(clip.file)) or 0, analysed) for clip in clips]
    highest = max(rates, default=0)
    fullest = [clip for clip, rate in zip(clips, rates, strict=True) if rate and rate == highest]
    return highest if 0 < highest < analysed else None, fullest


def downsampled(index: StoredIndex) -> list[str]:
    """Return the paths of the indexed recordings whose sample rate is above the index's own."""
    limit = index.space.encoder.features.most_rate
    higher = (each for each in index.recordings if limit and each.parsed_facts()[0].rate > limit)
    return [str(index.path_of(each.name)) for each in higher]


def can_be_rebuilt(index: StoredIndex) -> bool:
    """Return whether all the audio of an index is at hand, so that a rebuild loses nothing."""
    has_former = all(index.number_with(r.content) is not None for r in index.former if r.windows)
    return has_former and all(map(index.is_as_indexed, range(len(index.recordings))))


def warn_of_downsampled(index: StoredIndex, paths: Sequence[str]) -> None:
    """Warn that the high sounds of the recordings at these `paths` cannot be found, if any."""
    if paths and (limit := index.space.encoder.features.most_rate):
        warn(
            f"{index.folder}: sounds above {limit / 2:g} Hz cannot be found in "
            f"{first_few(paths, 3)}. `acoustic-rot index` mends that if none of the index's audio "
            "is gone or replaced. Otherwise, put those recordings in another index"
        )

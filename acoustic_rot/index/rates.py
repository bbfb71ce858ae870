"""The sample rate up to which an index analyses its recordings."""

from collections.abc import Sequence
from pathlib import Path

from acoustic_rot.audio.ffmpeg import declared_rate
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import first_few, inform, warn
from acoustic_rot.files.paths import absolute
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


def needs_higher_rate(index: StoredIndex, clips: Sequence[Clip]) -> bool:
    """Return whether the index must be built anew, since some clips have a higher sample rate.

    That is not done if it would lose the windows of recordings whose audio is gone or replaced. A
    warning then says what cannot be found.
    """
    if not (limit := index.space.encoder.features.most_rate):
        return False
    numbers = range(len(index.recordings))
    unchanged = {absolute(index.path(at)) for at in numbers if index.is_as_indexed(at)}
    new = (Path(clip.file) for clip in clips if absolute(Path(clip.file)) not in unchanged)
    if not (higher := [str(path) for path in new if (declared_rate(path) or 0) > limit]):
        return False
    cause = f"{first_few(higher, 3)}: the sample rate is above the {limit:g} Hz of {index.folder}"
    is_whole = all(index.number_with(each.content) is not None for each in index.former)
    if is_whole and len(unchanged) == len(numbers):
        inform(f"{cause}, so the whole index is built anew, to find the higher sounds too")
        return True
    warn(
        f"{cause}, so sounds above {limit / 2:g} Hz cannot be found. The index is not built anew, "
        "since some of its audio is gone or replaced. Put these recordings in another index"
    )
    return False

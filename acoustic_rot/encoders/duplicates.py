"""Recognizing a training clip by its features, as when it was saved again in another format."""

from collections.abc import Collection

import numpy as np

from acoustic_rot.encoders.batch import Batch, Spans
from acoustic_rot.encoders.catalogue import CLAP_STREAMS
from acoustic_rot.features.traits import Flaw
from acoustic_rot.util.arrays import Floats

# This many features tell any two sounds apart, and keep the search for neighbours quick.
_MOST_FEATURES = 32
# Two rows match if no feature differs by more than this many standard deviations. Rounding stays
# far below this, and different sounds far above.
_TOLERANCE = 0.002
# The same for CLAP's features, whose 8-bit arithmetic turns the least change into a tenth of one.
_CLAP_TOLERANCE = 0.3
# This many matching windows make a clip a duplicate. A model may keep few of a long recording's
# windows, and this many do not match by chance.
_ENOUGH_WINDOWS = 3


def fingerprints(batch: Batch) -> Floats:
    """Return a short vector that identifies each clip or window, of shape (clips, at most 32).

    It is an evenly spaced selection from the concatenated mean vectors of all feature types,
    without CLAP's if there are others.
    """
    names = [name for name in batch.streams if name not in CLAP_STREAMS] or list(batch.streams)
    means = np.hstack([batch.streams[name].means() for name in names])
    return means[:, :: -(-means.shape[1] // _MOST_FEATURES)].astype(float)


def duplicated_clips(
    own: Floats, spans: Spans, trained: Floats, streams: Collection[str]
) -> list[int]:
    """Return the indices of the test clips whose features match those of training clips.

    `own` and `trained` have a short feature vector from `fingerprints` for each test and training
    window, made from these `streams`. `spans` says which clip each row of `own` is from. A clip is
    a duplicate if most of its non-silent windows match, or at least three do. All silence is alike,
    so a silent clip counts only if some other clip is a duplicate too.
    """
    from scipy.spatial import KDTree

    if not len(trained):
        return []
    scale = np.where((deviations := trained.std(axis=0)) > 0, deviations, 1.0)
    tolerance = _CLAP_TOLERANCE if CLAP_STREAMS.keys() >= set(streams) else _TOLERANCE
    nearest, _ = KDTree(trained / scale).query(
        own / scale, p=np.inf, distance_upper_bound=tolerance
    )
    has_sound = spans.flaws != Flaw.SILENT
    matches = np.bincount(spans.owners, has_sound & np.isfinite(nearest))
    is_known = (2 * matches > np.bincount(spans.owners, has_sound)) | (matches >= _ENOUGH_WINDOWS)
    if is_known.any():
        is_known |= np.bincount(spans.owners, np.isinf(nearest)) == 0
    return list(np.flatnonzero(is_known).tolist())

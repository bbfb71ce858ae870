"""The streams' weights before any are learned from held-out clips.

CLAP's last layers name the kind of a sound, with no training. So the fewer labels there are for the
other streams' metrics, the more these layers should count. But they separate a dog from a siren,
and not one spoken word from another, since both are "speech". The clips' own embeddings show which
case holds: if they all lie close together, those layers start with little weight. Both rules matter
most with one or two labels a class, when there are too few clips to learn the weights from.
"""

import numpy as np

from acoustic_rot.encoders.batch import ChunkedBatch
from acoustic_rot.kernels.distance import usual_weights
from acoustic_rot.util.arrays import Ints

# The streams whose weights depend on how varied the clips are.
_SEMANTIC_STREAMS = "clap_stage_4", "clap_embedding"
# The mean cosine distance between the embeddings of unrelated sounds is at least this.
_UNRELATED = 0.7
# Below that distance, the weights shrink with this power of it.
_EXPONENT = 4
# They keep at least this share, from which labels can raise them again.
_LEAST_SHARE = 0.03
# With so many labels a class, the weights are doubled. The gain falls inversely with that number.
_FEW_LABELS = 24


def starting_weights(
    batch: ChunkedBatch, rows: Ints, labels_per_class: float = np.inf
) -> dict[str, float]:
    """Return each stream's weight, by name, for the clips at the indices `rows`; they sum to 1.

    `labels_per_class` is the mean number of those clips in a class, if they are to be classified.
    """
    weights = usual_weights(batch.streams)
    if "clap_embedding" not in weights or len(rows) < 2:
        return weights
    vectors = batch.take(rows, lambda part: part.streams["clap_embedding"].means())
    # For unit vectors, the total variance is the mean cosine distance between two of them.
    distance = vectors.var(axis=0, ddof=1, dtype=float).sum()
    share = np.clip((distance / _UNRELATED) ** _EXPONENT, _LEAST_SHARE, 1)
    # It is rounded, so that the last bits of a sum cannot change the cache's keys.
    share = round(float(share * (1 + _FEW_LABELS / labels_per_class)), 3)
    scaled = {
        name: own * (share if name in _SEMANTIC_STREAMS else 1) for name, own in weights.items()
    }
    return {name: own / sum(scaled.values()) for name, own in scaled.items()}

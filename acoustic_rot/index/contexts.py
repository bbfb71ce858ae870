"""CLAP's embeddings in an index, by which it is searched by text.

The network hears a *context* of 5 s at once, which holds a run of consecutive windows. So an index
stores one embedding for each context, quantized to 8 bits. To place a hit within its context, each
window also has an *emphasis*, which says how loud it is beside the context's loudest window.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acoustic_rot.encoders.batch import Spans
from acoustic_rot.features.traits import Flaw
from acoustic_rot.index.quantization import quantize, step_products, vectors_of
from acoustic_rot.util.arrays import ROWS_AT_ONCE, Floats, Ints

# The emphasis of a context's loudest window.
_FULL_EMPHASIS = 255
# A recording's background is the mean of blocks of about this many contexts, or five minutes. One
# of fewer than the second number has too few for that.
_BLOCK_CONTEXTS = 60
_LEAST_BLOCK_CONTEXTS = 12
# The share of a block's own mean in its background. The rest is the mean of the whole index, so
# that a sound which fills its recording, such as rain, can still be found.
_LOCAL_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Contexts:
    """The contexts of one or more recordings, in the order of their windows.

    Attributes
    ----------
    records : ndarray of shape (contexts,)
        A structured array. `windows` is the number of windows in a context, and its embedding is
        the signed bytes `steps` times the number `scale`.
    emphasis : ndarray of uint8, shape (windows,)
        Each window's amplitude beside that of the loudest in its context, from 0 to 255. It is 0
        for silence.
    counts : ndarray of int, shape (recordings,)
        The number of each recording's contexts.
    """

    records: np.ndarray
    emphasis: np.ndarray
    counts: Ints

    @classmethod
    def of(cls, embeddings: np.ndarray, firsts: Ints, spans: Spans) -> "Contexts":
        """Return one recording's contexts, given their unit `embeddings`, shape (contexts, 512).

        `spans` describes all of its windows, and `firsts` holds the index of each context's first.
        """
        records = np.zeros(len(embeddings), _record(embeddings.shape[1]))
        levels = np.array([each.level for each in spans.traits])
        # If a context ends within its loudest sound, the next window holds more of that, and joins
        # it.
        later, loudest = firsts[1:], np.maximum.reduceat(levels, firsts)[:-1]
        is_cut = (levels[later - 1] == loudest) & (levels[later] > loudest)
        firsts = np.r_[0, later + (is_cut & (np.diff(later, append=len(spans)) > 1))]
        records["windows"] = np.diff(firsts, append=len(spans))
        quantize(embeddings, records)
        loudest = np.repeat(np.maximum.reduceat(levels, firsts), records["windows"])
        amplitudes = 10 ** ((levels - loudest) / 20) * (spans.flaws != Flaw.SILENT)
        emphasis = np.floor(_FULL_EMPHASIS * amplitudes).astype(np.uint8)
        return cls(records, emphasis, np.array([len(records)]))

    @classmethod
    def of_blobs(cls, blobs: Sequence[tuple[bytes, bytes]]) -> "Contexts":
        """Return the contexts of several recordings, given what `blobs` returned for each."""
        size = int.from_bytes(blobs[0][0][:2], "little")
        records = np.frombuffer(b"".join(each[2:] for each, _ in blobs), _record(size))
        emphasis = np.frombuffer(b"".join(each for _, each in blobs), np.uint8)
        return cls(records, emphasis, np.array([len(own) // records.itemsize for own, _ in blobs]))

    def blobs(self) -> tuple[bytes, bytes]:
        """Return the bytes to store: the embeddings' size followed by `records`, and `emphasis`."""
        size = self.records["steps"].shape[1].to_bytes(2, "little")
        return size + self.records.tobytes(), self.emphasis.tobytes()

    def __len__(self) -> int:
        return len(self.records)

    @cached_property
    def edges(self) -> Ints:
        """Each context's first window, followed by the number of windows; shape (contexts + 1,)."""
        return np.r_[0, np.cumsum(self.records["windows"], dtype=int)]

    @cached_property
    def peaks(self) -> Ints:
        """The loudest window of each context, by its index among all windows; shape (contexts,)."""
        keys = self.emphasis.astype(int) * len(self.emphasis) - np.arange(len(self.emphasis))
        return np.asarray(-np.maximum.reduceat(keys, self.edges[:-1]) % len(self.emphasis))

    def owners(self, rows: Ints) -> Ints:
        """Return the index of the context of each of the windows `rows`."""
        return np.searchsorted(self.edges, rows, side="right") - 1

    def emphasis_of(self, rows: Ints) -> Floats:
        """Return the emphasis of the windows `rows`, from 0 to 1."""
        return np.asarray(self.emphasis[rows] / _FULL_EMPHASIS)

    def foregrounds(self, contexts: Ints) -> np.ndarray:
        """Return the embeddings of some contexts less their backgrounds, shape (contexts, 512)."""
        (backgrounds, blocks), own = self._backgrounds, self.records[contexts]
        return np.asarray(vectors_of(own) - backgrounds[blocks[contexts]])

    def products(self, vectors: Floats) -> np.ndarray:
        """Return the products of all `foregrounds` with `vectors`, shape (contexts, vectors)."""
        (backgrounds, blocks), columns = self._backgrounds, vectors.T.astype(np.float32)
        products = step_products(self.records, columns)
        products *= self.records["scale"][:, None]
        return np.asarray(products - (backgrounds @ columns)[blocks])

    @cached_property
    def _backgrounds(self) -> tuple[np.ndarray, Ints]:
        """The backgrounds, shape (blocks, 512), and the index of each context's.

        The first background is the mean of the whole index, which short recordings have.
        """

        def mean(records: np.ndarray) -> np.ndarray:
            return np.asarray(records["scale"] @ records["steps"] / len(records))

        overall = mean(self.records[:: -(-len(self) // (10 * ROWS_AT_ONCE))])
        backgrounds, blocks = [overall], np.zeros(len(self), dtype=int)
        is_long, firsts = self.counts >= _LEAST_BLOCK_CONTEXTS, np.cumsum(self.counts) - self.counts
        for first, count in zip(firsts[is_long], self.counts[is_long], strict=True):
            edges = np.linspace(first, first + count, -(-count // _BLOCK_CONTEXTS) + 1).astype(int)
            for block in map(slice, edges, edges[1:]):
                blocks[block] = len(backgrounds)
                backgrounds.append(overall + _LOCAL_SHARE * (mean(self.records[block]) - overall))
        return np.array(backgrounds), blocks


def blob_checksum(records: bytes, emphasis: bytes) -> int:
    """Return the CRC-32 of a recording's stored contexts."""
    return zlib.crc32(emphasis, zlib.crc32(records))


def _record(size: int) -> np.dtype:
    """Return the structured dtype of one context whose embedding has `size` dimensions."""
    return np.dtype([("windows", "<u4"), ("scale", "<f4"), ("steps", "i1", size)])

"""CLAP's audio encoder, HTS-AT [1]_, which is a Swin Transformer [2]_ on a spectrogram.

The network cuts 10 s of spectrogram into four *strips* of 2.5 s, and stacks them into a square
image. Patches of that image become tokens. Each of four stages lets the tokens attend to each other
within windows of 8 × 8, and the first three end by merging 2 × 2 tokens into one.

CLAP was trained to hear a 5 s clip twice over, so that two strips are copies of the other two. The
*fast* encoder computes only the first two, which halves the work, and quantizes its weights.

References
----------
.. [1] Chen, Du, Zhu, Ma, Berg-Kirkpatrick and Dubnov (2022), "HTS-AT: a hierarchical token-semantic
   audio transformer for sound classification and detection".
.. [2] Liu et al. (2021), "Swin Transformer: hierarchical vision transformer using shifted windows".
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import logsumexp

from acoustic_rot.encoders.networks.checkpoint import Checkpoint, misfit
from acoustic_rot.encoders.networks.clap.graph import Graph, Linear, Weights, runner
from acoustic_rot.encoders.networks.fingerprint import fingerprint_of
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.cache import Cache, default_folder
from acoustic_rot.runtime.store import digest

# A strip's numbers of frames and mel bands.
_STRIP_FRAMES = 256
_BANDS = 64
# The side of a patch in frames and bands, and that of an attention window in tokens.
_PATCH = 4
_WINDOW = 8
# Every second block shifts its windows by this many tokens, cyclically.
_SHIFT = _WINDOW // 2
# This is added to the attention scores of tokens that only the cyclic shift made neighbours.
_MASKED = -100.0
# In the whole image, the top of one copy touches the bottom of the other, but not the reverse. The
# fast encoder has one such seam to stand for both, and so masks it only in part.
_PARTLY_MASKED = -1.5
# The variance that batch normalization adds.
_BATCH_NORM_EPSILON = 1e-5
# The settings that the graph is written for. They are those of laion/clap-htsat-fused.
_REQUIRED = {
    "spec_size": _STRIP_FRAMES, "num_mel_bins": _BANDS, "window_size": _WINDOW,
    "patch_size": _PATCH, "patch_stride": [_PATCH, _PATCH], "hidden_act": "gelu",
    "enable_patch_layer_norm": True, "qkv_bias": True,
}  # fmt: skip
# The defaults of the other settings that it reads.
_DEFAULTS: dict[str, Any] = {
    "depths": [2, 2, 6, 2],
    "num_attention_heads": [4, 8, 16, 32],
    "layer_norm_eps": 1e-5,
}


class AudioEncoder:
    """The audio encoder, ready to run. Threads may share it.

    Parameters
    ----------
    checkpoint : Checkpoint
    is_fast : bool
        Whether it takes 5 s and computes in 8-bit integers. Otherwise it takes 10 s, and agrees
        with transformers to rounding.

    Attributes
    ----------
    frames : int
        The number of spectrogram frames that it takes.
    """

    def __init__(self, checkpoint: Checkpoint, *, is_fast: bool) -> None:
        files, config = checkpoint.weights, _DEFAULTS | checkpoint.audio_config
        for key, value in _REQUIRED.items():
            if config.get(key, value) != value:
                raise AcousticRotError(f"its {key} is {config[key]}, and only {value} is supported")
        weights = Weights(files, "audio_model.audio_encoder.")
        if "norm.weight" not in weights:  # It was saved without the text encoder.
            weights = Weights(files, "audio_encoder.")
        self.frames = (2 if is_fast else 4) * _STRIP_FRAMES
        gain, offset = weights.linear("batch_norm")
        self._gain = gain / np.sqrt(weights["batch_norm.running_var"] + _BATCH_NORM_EPSILON)
        self._offset = offset - self._gain * weights["batch_norm.running_mean"]

        graph = Graph(config["layer_norm_eps"], is_quantized=is_fast)
        if not is_fast:
            self._run = runner(_built(graph, weights, config, self.frames), graph.fed)
            return
        # The fast graph is small enough to cache, which spares each run a second.
        cache = Cache(default_folder())
        key = digest(fingerprint_of(checkpoint, cache), [config[name] for name in _DEFAULTS])
        if not (entry := cache.load("networks", key)):
            entry = {"graph": np.frombuffer(_built(graph, weights, config, self.frames), np.uint8)}
            with suppress(AcousticRotError):  # A read-only cache only costs time.
                cache.save("networks", key, entry)
        self._run = runner(entry["graph"].tobytes(), {})

    def stages(self, log_mel: np.ndarray) -> list[np.ndarray]:
        """Return the outputs of stages 2, 3 and 4, each of shape (time, frequency, features).

        `log_mel` is a spectrogram in dB, of shape (`frames`, 64). The last stage has a token for
        each 0.31 s and half of the bands. Each earlier one has twice as many in both directions.
        """
        normalized = (log_mel * self._gain + self._offset).astype(np.float32)
        patches = normalized.reshape(-1, _STRIP_FRAMES // _PATCH, _PATCH, _BANDS // _PATCH, _PATCH)
        return self._run(patches.transpose(0, 3, 1, 4, 2).reshape(-1, _PATCH**2))


def _built(graph: Graph, weights: Weights, config: Mapping[str, Any], frames: int) -> bytes:
    """Add the network for so many `frames` to an empty graph, and return it serialized."""
    image, outputs = _Image(graph, weights, frames // _STRIP_FRAMES), []
    stages = zip(config["depths"], config["num_attention_heads"], strict=True)
    for stage, (depth, heads) in enumerate(stages):
        if stage:
            image.merge(f"layers.{stage - 1}.downsample")
        if (unused := f"layers.{stage}.blocks.{depth}.output.dense.weight") in weights:
            raise misfit(unused)
        for block in range(depth):
            image.transform(f"layers.{stage}.blocks.{block}", heads, is_shifted=block % 2 == 1)
        outputs.append(image.by_time())
    outputs[-1] = graph.norm(outputs[-1], weights.linear("norm"))
    return graph.serialized((frames * _BANDS // _PATCH**2, _PATCH**2), outputs[1:])


class _Image:
    """The tokens as they pass through the network. Each method adds layers to the `graph`.

    Attention needs each window's tokens side by side. They are left in that order afterwards, and
    are rearranged only once for the next layer, where the original shifts and partitions them in
    four steps.
    """

    # Each token's number at its place in the image, and the numbers in the tokens' present order.
    _grid: np.ndarray
    _order: np.ndarray

    def __init__(self, graph: Graph, weights: Weights, strips: int) -> None:
        self._graph, self._weights, self._strips = graph, weights, strips
        weight, bias = weights.linear("patch_embed.proj")
        embedded = graph.linear("input", Linear(weight.reshape(len(bias), -1), bias), is_exact=True)
        self._tokens = graph.norm(embedded, weights.linear("patch_embed.norm"))
        self._number(strips * _BANDS // _PATCH, _STRIP_FRAMES // _PATCH)

    def transform(self, name: str, heads: int, *, is_shifted: bool) -> None:
        """Add the Swin block `name`: attention within windows, and then a two-layer perceptron."""
        graph, (rows, columns) = self._graph, self._grid.shape

        def layer(part: str) -> Linear:
            return self._weights.linear(f"{name}.{part}")

        shift = _SHIFT if is_shifted and columns > _WINDOW else 0
        height = min(rows, _WINDOW)
        shifted = np.roll(self._grid, (-shift, -shift), axis=(0, 1))
        tiled = shifted.reshape(-1, height, columns // _WINDOW, _WINDOW).swapaxes(1, 2)
        windows = tiled.reshape(-1, height * _WINDOW)
        tokens, self._order = self._gathered(windows.ravel()), windows.ravel()

        bias = _position_bias(self._weights[f"{name}.attention.self.relative_position_bias_table"])
        if len(bias) != heads:
            raise misfit(name)
        if height < _WINDOW:
            # The window would hold each token twice. A key's two copies attract together, and a
            # query's two copies are averaged.
            bias = logsumexp(bias.reshape(heads, 2, height * _WINDOW, 2, -1), axis=3).mean(axis=1)
        bias = bias[None]
        if shift:
            penalties = _MASKED if rows == columns else _PARTLY_MASKED, _MASKED
            for places, penalty in zip(np.divmod(windows, columns), penalties, strict=True):
                has_wrapped = places[:, None] < shift
                bias = bias + penalty * (has_wrapped[..., None] != has_wrapped[:, :, None])

        inputs = self._weights.attention_inputs(f"{name}.attention.self", heads)
        projected = graph.norm_and_linear(tokens, layer("layernorm_before"), inputs)
        mixed = graph.attention(
            projected, windows.shape, heads, len(inputs.bias) // 3 // heads, bias
        )
        tokens = graph.add("Add", tokens, graph.linear(mixed, layer("attention.output.dense")))
        hidden = graph.norm_and_linear(
            tokens, layer("layernorm_after"), layer("intermediate.dense")
        )
        added = graph.linear(graph.gelu(hidden), layer("output.dense"))
        self._tokens = graph.add("Add", tokens, added)

    def merge(self, name: str) -> None:
        """Add the layer `name`, which merges each square of 2 × 2 tokens into one."""
        rows, columns = (each // 2 for each in self._grid.shape)
        squares = self._grid.reshape(rows, 2, columns, 2).transpose(0, 2, 3, 1)
        joined = self._graph.add("Reshape", self._gathered(squares.ravel()), [rows * columns, -1])
        norm, weight = (
            self._weights.linear(f"{name}.norm"),
            self._weights[f"{name}.reduction.weight"],
        )
        reduction = Linear(weight, np.zeros(len(weight), np.float32))
        self._tokens = self._graph.norm_and_linear(joined, norm, reduction)
        self._number(rows, columns)

    def by_time(self) -> str:
        """Add an output that holds the tokens in the shape (time, frequency, features)."""
        columns = self._grid.shape[1]
        end_to_end = self._grid.reshape(self._strips, -1, columns).swapaxes(1, 2)
        return self._gathered(end_to_end.reshape(self._strips * columns, -1))

    def _number(self, rows: int, columns: int) -> None:
        """Note that the tokens now form an image of this size, and lie in its row-major order."""
        self._order = np.arange(rows * columns)
        self._grid = self._order.reshape(rows, columns)

    def _gathered(self, numbers: np.ndarray) -> str:
        """Return the tokens with these `numbers` in the image, arranged as the numbers are."""
        if np.array_equal(numbers, self._order):
            return self._tokens
        return str(self._graph.add("Gather", self._tokens, np.argsort(self._order)[numbers]))


def _position_bias(table: np.ndarray) -> np.ndarray:
    """Return the attention bias between a window's tokens, of shape (heads, 64, 64).

    `table` has a row for each of the 15 × 15 offsets between two tokens, and a column per head.
    """
    rows, columns = (
        np.subtract.outer(each, each) + _WINDOW - 1
        for each in np.divmod(np.arange(_WINDOW**2), _WINDOW)
    )
    return np.asarray(table[rows * (2 * _WINDOW - 1) + columns].transpose(2, 0, 1))

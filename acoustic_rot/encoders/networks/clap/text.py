"""CLAP's text encoder, which is RoBERTa [1]_ with a projection into the space shared with sounds.

References
----------
.. [1] Liu et al. (2019), "RoBERTa: a robustly optimized BERT pretraining approach".
"""

from collections.abc import Sequence

import numpy as np

from acoustic_rot.encoders.networks.checkpoint import Checkpoint
from acoustic_rot.encoders.networks.clap.graph import Graph, Weights, runner
from acoustic_rot.encoders.networks.hub import tokenizer_file

# About this many tokens are encoded in one call.
_TOKENS_AT_ONCE = 2048


class TextEncoder:
    """A checkpoint's text encoder, ready to run in single precision. Threads may share it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        from tokenizers import Tokenizer

        files, config = checkpoint.weights, checkpoint.config.get("text_config") or {}
        weights = Weights(files, "text_model.")
        self._words = weights["embeddings.word_embeddings.weight"]
        # RoBERTa counts positions from after its padding token. Every token has the first type.
        first = config.get("pad_token_id", 1) + 1
        self._positions = weights["embeddings.position_embeddings.weight"][first:]
        self._positions += weights["embeddings.token_type_embeddings.weight"][0]
        self._tokenizer = Tokenizer.from_file(str(tokenizer_file(checkpoint)))
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(len(self._positions))
        self._pooler = weights.linear("pooler.dense")
        self._project = Weights(files).projection("text_projection")

        graph = Graph(config.get("layer_norm_eps", 1e-12), is_quantized=False)
        size, heads = self._words.shape[1], config.get("num_attention_heads", 12)
        grouping = graph.add("Shape", "input", end=2)
        tokens = graph.add("Reshape", "input", [-1, size])
        tokens = graph.norm(tokens, weights.linear("embeddings.LayerNorm"))
        for number in range(config.get("num_hidden_layers", 12)):
            tokens = _layer(graph, weights, f"encoder.layer.{number}", tokens, grouping, heads)
        self._run = runner(graph.serialized((None, None, size), [tokens]), graph.fed)

    def vectors(self, texts: Sequence[str]) -> np.ndarray:
        """Return a unit vector for each text, of shape (texts, 512).

        A text is cut after 512 tokens, which is some 400 words.
        """
        numbered = [self._tokenizer.encode(text).ids for text in texts]
        lengths = np.array(list(map(len, numbered)))
        firsts = np.empty((len(texts), self._words.shape[1]), np.float32)
        # Only texts of equal length share a call, so that none needs padding.
        for length in set(lengths.tolist()):
            rows = np.flatnonzero(lengths == length)
            for own in np.array_split(rows, -(-len(rows) * length // _TOKENS_AT_ONCE)):
                words = self._words[np.array([numbered[row] for row in own])]
                firsts[own] = self._run(words + self._positions[:length])[0][::length]
        return self._project(np.tanh(self._pooler(firsts)))


def _layer(
    graph: Graph, weights: Weights, name: str, tokens: str, grouping: str, heads: int
) -> str:
    """Add the Transformer layer `name` to the graph, and return its output for these `tokens`.

    `grouping` is the output that holds the number of texts, and that of the tokens in each.
    """

    def residual(tokens: str, update: str, part: str) -> str:
        update = graph.linear(update, weights.linear(f"{name}.{part}.dense"))
        norm = weights.linear(f"{name}.{part}.LayerNorm")
        return graph.norm(graph.add("Add", tokens, update), norm)

    inputs = weights.attention_inputs(f"{name}.attention.self", heads)
    size = len(inputs.bias) // 3 // heads
    mixed = graph.attention(graph.linear(tokens, inputs), grouping, heads, size)
    tokens = residual(tokens, mixed, "attention.output")
    hidden = graph.linear(tokens, weights.linear(f"{name}.intermediate.dense"))
    return residual(tokens, graph.gelu(hidden), "output")

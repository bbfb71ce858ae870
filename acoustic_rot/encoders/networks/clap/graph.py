"""Building an ONNX graph layer by layer from a checkpoint's weights, and running it."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.encoders.networks.checkpoint import misfit
from acoustic_rot.errors import AcousticRotError

# A quantized weight lies within ± this. x86 processors without VNNI add two products of an input
# (up to 255) and a weight in 16 bits, which a larger weight could overflow.
_LARGEST_WEIGHT = 64
# The operator sets that graphs use. The second holds ONNX Runtime's own fused operators.
_OPERATOR_SETS = {"": 17, "com.microsoft": 1}


class Linear(NamedTuple):
    """An affine layer, with a `weight` of shape (outputs, inputs) and a `bias` of (outputs,)."""

    weight: np.ndarray
    bias: np.ndarray

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the layer to vectors of shape (..., inputs)."""
        return np.asarray(vectors @ self.weight.T + self.bias)

    def after(self, norm: "Linear") -> "Linear":
        """Return this layer with a preceding layer normalization's gain and offset folded in."""
        return Linear(self.weight * norm.weight, self(norm.bias))


class Weights:
    """The tensors in some safetensors files, each of which is read when it is asked for."""

    def __init__(self, files: Sequence[Path], prefix: str = "") -> None:
        from safetensors import safe_open

        self._files: dict[str, Path] = {}
        self._prefix = prefix
        for path in files:
            with safe_open(path, "np") as file:
                self._files |= dict.fromkeys(file.keys(), path)

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._files

    def __getitem__(self, name: str) -> np.ndarray:
        from safetensors import safe_open

        if name not in self:
            raise misfit(name)
        # The file is mapped anew each time, so that the pages that were read do not stay in memory.
        with safe_open(self._files[self._prefix + name], "np") as file:
            tensor = np.asarray(file.get_tensor(self._prefix + name), dtype=np.float32)
        if not np.isfinite(tensor).all():  # Quantizing would hide these.
            raise AcousticRotError(f"its weights are damaged: {name} has NaN or infinite values")
        return tensor

    def linear(self, name: str) -> Linear:
        """Return the weight and bias of the layer `name`."""
        return Linear(self[f"{name}.weight"], self[f"{name}.bias"])

    def attention_inputs(self, name: str, heads: int) -> Linear:
        """Return one layer that gives the queries, keys and values of the self-attention `name`.

        The queries are already divided by the square root of a head's size.
        """
        query, key, value = (self.linear(f"{name}.{part}") for part in ("query", "key", "value"))
        query = Linear(*(each / (len(query.bias) // heads) ** 0.5 for each in query))
        return Linear(*map(np.concatenate, zip(query, key, value, strict=True)))

    def projection(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that maps an encoder's output to a unit vector in the shared space.

        `name` is "audio_projection" or "text_projection". Either is two layers with a ReLU between.
        """
        first, second = self.linear(f"{name}.linear1"), self.linear(f"{name}.linear2")

        def project(vectors: np.ndarray) -> np.ndarray:
            projected = second(np.maximum(first(vectors), 0))
            return np.asarray(projected / np.linalg.norm(projected, axis=-1, keepdims=True))

        return project


class Graph:
    """An ONNX graph under construction. Its methods add layers, and return their outputs' names.

    Tokens are the rows of a matrix, of shape (tokens, features). With `is_quantized`, the matrix
    products of `linear` are in 8-bit integers. Their inputs are scaled by the range of the whole
    matrix, so a call of the graph must hold only one sound, or its result would depend on the rest.

    Without it, the weights are kept in `fed` and given to the graph as inputs, since constants
    would be copied several times over. The graph's own input is named "input".
    """

    def __init__(self, epsilon: float, *, is_quantized: bool) -> None:
        self._epsilon, self._is_quantized = epsilon, is_quantized
        self._nodes: list[Any] = []
        self._constants: dict[str, np.ndarray] = {}
        self.fed: dict[str, np.ndarray] = {}

    def add(self, operator: str, *inputs: Any, outputs: int = 1, **attributes: Any) -> Any:
        """Add an operator, and return its output's name, or a list of names if it has several.

        Each input is the name of an earlier output, "" for an omitted one, or a constant array.
        """
        from onnx.helper import make_node

        domain, _, operator = operator.rpartition(".")
        given = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        names = [f"{operator}_{len(self._nodes)}_{number}" for number in range(outputs)]
        self._nodes.append(make_node(operator, given, names, domain=domain, **attributes))
        return names[0] if outputs == 1 else names

    def linear(self, tokens: str, layer: Linear, *, is_exact: bool = False) -> str:
        """Add an affine layer. With `is_exact`, it is in single precision in any graph."""
        if not self._is_quantized:
            self.fed[name := f"weight_{len(self.fed)}"] = layer.weight
            return str(self.add("Gemm", tokens, name, layer.bias, transB=1))
        if is_exact:
            return str(self.add("Gemm", tokens, *layer, transB=1))
        scales = np.maximum(np.abs(layer.weight).max(axis=1), 1e-12) / _LARGEST_WEIGHT
        steps = np.rint(layer.weight / scales[:, None]).astype(np.int8).T
        operator = "com.microsoft.DynamicQuantizeMatMul"
        return str(self.add(operator, tokens, steps, scales, "", layer.bias))

    def norm(self, tokens: str, layer: Linear) -> str:
        """Add a layer normalization, whose gain and offset are the weight and bias of `layer`."""
        return str(self.add("LayerNormalization", tokens, *layer, epsilon=self._epsilon))

    def norm_and_linear(self, tokens: str, norm: Linear, layer: Linear) -> str:
        """Add a layer normalization and then an affine layer.

        The gain is folded into the weights, which leaves the tokens a narrower range to quantize.
        """
        plain = Linear(np.ones_like(norm.weight), np.zeros_like(norm.bias))
        return self.linear(self.norm(tokens, plain), layer.after(norm))

    def gelu(self, tokens: str) -> str:
        """Add the activation function GELU."""
        return str(self.add("com.microsoft.Gelu", tokens))

    def attention(
        self, inputs: str, grouping: Any, heads: int, size: int, bias: np.ndarray | None = None
    ) -> str:
        """Add multi-head self-attention within windows of consecutive tokens.

        `inputs` is the output of the layer that `Weights.attention_inputs` gives. `grouping` is the
        pair (windows, tokens in a window), or the name of an output that holds it. Each of the
        `heads` has `size` features.
        `bias`, of shape (windows or 1, heads, tokens, tokens), is added to the attention scores.
        """
        inputs = self.add(
            "Reshape", inputs, self.add("Concat", grouping, [3 * heads, size], axis=0)
        )
        by_head = self.add("Transpose", inputs, perm=[0, 2, 1, 3])
        queries, keys, values = self.add("Split", by_head, [heads] * 3, axis=1, outputs=3)
        scores = self.add("com.microsoft.FusedMatMul", queries, keys, transB=1)
        scores = scores if bias is None else self.add("Add", scores, bias)
        by_token = self.add("Transpose", self._softmax_times(scores, values), perm=[0, 2, 1, 3])
        return str(self.add("Reshape", by_token, [-1, heads * size]))

    def serialized(self, shape: Sequence[int | None], outputs: Sequence[str]) -> bytes:
        """Return the graph as an ONNX model, with an input of `shape` and these outputs."""
        from onnx import TensorProto, helper, numpy_helper

        def described(name: str, shape: Any = None) -> Any:
            return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

        shapes = {"input": shape} | {name: weight.shape for name, weight in self.fed.items()}
        ends = [described(*each) for each in shapes.items()], list(map(described, outputs))
        sets = [helper.make_opsetid(*each) for each in _OPERATOR_SETS.items()]
        graph = helper.make_graph(self._nodes, "encoder", *ends)
        model = helper.make_model(graph, opset_imports=sets, ir_version=8)
        while self._constants:  # They are moved one by one, so that no second copy is held.
            name, values = self._constants.popitem()
            model.graph.initializer.append(numpy_helper.from_array(values, name))
        return bytes(model.SerializeToString())

    def _softmax_times(self, scores: str, values: str) -> str:
        """Add the product of the softmax of `scores` with `values`.

        ONNX Runtime's exponential rounds differently with AVX-512, and quantizing would amplify
        that. Its sigmoid σ rounds alike, so a quantized graph takes exp(x) as σ(x) / (1 − σ(x)).
        """
        if not self._is_quantized:
            return str(self.add("MatMul", self.add("Softmax", scores, axis=-1), values))
        sigmoid = self.add(
            "Sigmoid", self.add("Sub", scores, self.add("ReduceMax", scores, axes=[-1]))
        )
        powers = self.add("Div", sigmoid, self.add("Sub", 1.0, sigmoid))
        return str(
            self.add("Div", self.add("MatMul", powers, values), self.add("ReduceSum", powers, [-1]))
        )

    def _constant(self, values: Any) -> str:
        """Add an array as a constant, with any real numbers as float32, and return its name."""
        array, name = np.asarray(values), f"constant_{len(self._constants)}"
        if array.dtype != np.int8:
            array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64, copy=False)
        self._constants[name] = array
        return name


def runner(model: bytes, fed: Mapping[str, np.ndarray]) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Return a function from a serialized graph's input to its outputs, given its `fed` weights.

    It runs on the calling thread, and threads may share it.
    """
    # Otherwise ONNX Runtime reports its use to Microsoft. It reads this variable when it is first
    # imported. Older versions, which report only on Windows, obey the call below.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # Failures are raised, so they need not be printed too.
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    return lambda values: list(session.run(None, {"input": values, **fed}))

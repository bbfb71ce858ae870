"""Reading a checkpoint: a folder of settings and weights in Hugging Face's layout.

This loads no tensors. Throughout, `name` is what error messages call the network.
"""

import importlib.util
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.encoders.networks.families import FAMILIES, Family
from acoustic_rot.errors import AcousticRotError

# The names of the files in a checkpoint.
CONFIG = "config.json"
PREPROCESSOR = "preprocessor_config.json"
PROCESSOR = "processor_config.json"
WEIGHTS = "model.safetensors"
INDEX = "model.safetensors.index.json"
TOKENIZER = "tokenizer.json"

# The most layers of a network that become streams.
MOST_LAYERS = 4
# The optional libraries that every Hugging Face network needs, and those that run one.
HUB_LIBRARIES = "huggingface_hub", "safetensors"
_ONNX_LIBRARIES = "onnx", "onnxruntime", "tokenizers"
_TORCH_LIBRARIES = "torch", "transformers"


class Checkpoint(NamedTuple):
    """A network's files, without its tensors.

    Attributes
    ----------
    name
        Its name on Hugging Face, or its folder's absolute path.
    family
        Its architecture.
    config, preprocessor
        The settings of the model, and of its feature extractor.
    weights
        Its safetensors files.
    layers
        The layers that become streams, counted from 1.
    """

    name: str
    family: Family
    config: dict[str, Any]
    preprocessor: dict[str, Any]
    weights: list[Path]
    layers: list[int]

    @property
    def audio_config(self) -> dict[str, Any]:
        """The audio network's settings. CLAP nests them, beside those of its text network."""
        nested = self.config.get("audio_config")
        return nested if isinstance(nested, dict) else self.config


def read_checkpoint(name: str, folder: Path) -> Checkpoint:
    """Return the architecture, settings, weight files and layers to use of a saved network.

    `folder` is in Hugging Face's layout, and no tensors are loaded. If the network is incomplete or
    unsupported, raise an error that calls it `name`.
    """
    family, config = read_config(name, folder)
    weights = [folder / file for file in weight_names(name, folder)]
    if missing := [path.name for path in weights if not path.is_file()]:
        raise AcousticRotError(f"{name}: the file {missing[0]}, a part of its weights, is missing")
    preprocessor = _preprocessor(name, folder)
    depth = config.get(family.depth_key) if family.depth_key else 1
    if not isinstance(depth, int) or depth < 1:
        raise AcousticRotError(f"{name}: {CONFIG} gives no {family.depth_key}")
    return Checkpoint(name, family, config, preprocessor, weights, offered_layers(depth))


def read_config(name: str, folder: Path) -> tuple[Family, dict[str, Any]]:
    """Return how to load and run the network saved in `folder`, and its parsed config.json.

    If its architecture is not supported, or needs a library that is not installed, raise an error
    that calls the network `name`.
    """
    config = _read_json(name, folder / CONFIG)
    kind = str(config.get("model_type", "unknown"))
    if kind not in FAMILIES:
        raise AcousticRotError(
            f"{name}: the network's type is '{kind}', which is not for audio or not supported. "
            "Choose Whisper, wav2vec2, HuBERT, WavLM, AST or CLAP, such as openai/whisper-tiny. "
            "From Python, any other network can be passed as a function"
        )
    require_libraries(name, _TORCH_LIBRARIES if FAMILIES[kind].torch else _ONNX_LIBRARIES)
    return FAMILIES[kind], config


def require_libraries(name: str, libraries: Sequence[str]) -> None:
    """Raise an error that names the extra to install, if the network lacks any of `libraries`."""
    if missing := [each for each in libraries if not importlib.util.find_spec(each)]:
        extra = "embed" if missing[0] in _TORCH_LIBRARIES else "pretrained"
        others = (
            " (for Whisper, wav2vec 2.0 or AST, '.[embed]')" if libraries == HUB_LIBRARIES else ""
        )
        raise AcousticRotError(
            f"{name}: the network needs {missing[0]}, which comes with the extra "
            f"acoustic-rot[{extra}]. In the checkout, run pip install '.[{extra}]'{others}"
        )


def misfit(tensor: str) -> AcousticRotError:
    """Return the error for weights that disagree with the network's settings, at this tensor."""
    return AcousticRotError(f"its weights do not fit its {CONFIG}, as at {tensor}")


def weight_names(name: str, folder: Path) -> list[str]:
    """Return the names of the safetensors files that hold the weights of the network in `folder`.

    If it has weights only in another format, or none, raise an error that calls it `name`.
    """
    if (folder / WEIGHTS).is_file():
        return [WEIGHTS]
    shards = _shard_names(name, folder) if (folder / INDEX).is_file() else []
    if not shards or not all(shard.endswith(".safetensors") for shard in shards):
        raise AcousticRotError(
            f"{name}: it has no {WEIGHTS}. Pickled weights, such as pytorch_model.bin, can run "
            "code and are never loaded. If you trust them, load them with transformers, write them "
            "with save_pretrained, and give that folder. Or choose a network that has safetensors"
        )
    return shards


def offered_layers(depth: int) -> list[int]:
    """Return the layers, counted from 1, to take embeddings from in a network of `depth` layers.

    There are up to four, evenly spread from a quarter of the depth to the last layer.
    """
    spread = np.linspace(math.ceil(depth / 4), depth, MOST_LAYERS)
    return sorted({round(float(layer)) for layer in spread})


def _shard_names(name: str, folder: Path) -> list[str]:
    """Return the sorted names of the weight files that the safetensors index in `folder` lists.

    `name` is what error messages call the network.
    """
    shard_of = _read_json(name, folder / INDEX).get("weight_map")
    if not isinstance(shard_of, dict):
        raise AcousticRotError(f"{name}: {INDEX} has no weight_map")
    return sorted({Path(str(shard)).name for shard in shard_of.values()})


def _preprocessor(name: str, folder: Path) -> dict[str, Any]:
    """Return the settings of the Hugging Face feature extractor that is saved in `folder`.

    `name` is what error messages call the network.
    """
    # A processor that transformers 5 saves holds its feature extractor's settings itself.
    if not (folder / PREPROCESSOR).is_file() and (folder / PROCESSOR).is_file():
        nested = _read_json(name, folder / PROCESSOR).get("feature_extractor")
        if isinstance(nested, dict):
            return nested
    return _read_json(name, folder / PREPROCESSOR)


def _read_json(name: str, path: Path) -> dict[str, Any]:
    """Return the dict in a network's JSON file, or raise an error that calls the network `name`."""
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise AcousticRotError(
            f"{name}: the folder has no {path.name}. It must hold what save_pretrained writes for "
            "a network and for its feature extractor"
        ) from None
    except (OSError, ValueError) as error:
        raise AcousticRotError(f"{name}: {path.name} cannot be read: {error}") from error
    if not isinstance(content, dict):
        raise AcousticRotError(f"{name}: {path.name} holds no settings")
    return content

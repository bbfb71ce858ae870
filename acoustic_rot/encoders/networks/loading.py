"""Loading a checkpoint's network into memory, once in each process.

transformers is given tensors and settings, never a path or a name. So it cannot reach a
repository's code or pickles.
"""

import pkgutil
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from acoustic_rot.encoders.networks.checkpoint import Checkpoint, misfit
from acoustic_rot.encoders.networks.families import Backbone, TorchClasses
from acoustic_rot.encoders.networks.finding import find_checkpoint
from acoustic_rot.encoders.networks.hub import quiet_transformers
from acoustic_rot.errors import AcousticRotError

Loaded = TypeVar("Loaded")

_LOCK = threading.Lock()
# What this process has loaded, by the network's fingerprint and the function that loaded it.
_LOADED: dict[tuple[str, object], Any] = {}
# Only training uses these weights, and fine-tuned checkpoints often leave them out.
_OPTIONAL_WEIGHTS = {"masked_spec_embed"}


def shared(name: str, fingerprint: str, load: Callable[[Checkpoint], Loaded]) -> Loaded:
    """Return what `load` makes of a pretrained network's files, calling it once in each process.

    `name` is the network's Hugging Face name or folder. `fingerprint` identifies the weights and
    settings that it must have.
    """
    with _LOCK:
        if (fingerprint, load) not in _LOADED:
            # The files are looked for again, since a worker's machine has its own copy.
            checkpoint, _ = find_checkpoint(name, fingerprint)
            try:
                if "quantization_config" in checkpoint.config:
                    raise AcousticRotError("its weights are quantized. Give the original network")
                _LOADED[fingerprint, load] = load(checkpoint)
            except MemoryError:
                raise
            except Exception as error:  # Damaged files fail in many ways, in several libraries.
                cause = " ".join(str(error).split())
                raise AcousticRotError(f"{name}: the network cannot be loaded: {cause}") from error
        return _LOADED[fingerprint, load]


def load_backbone(checkpoint: Checkpoint) -> Backbone:
    """Load a saved network and its feature extractor, and return them ready to embed audio."""
    if not (classes := checkpoint.family.torch):
        from acoustic_rot.encoders.networks.clap.backbone import ClapBackbone

        return ClapBackbone(checkpoint)
    with quiet_transformers():
        extractor = pkgutil.resolve_name(classes.extractor).from_dict(dict(checkpoint.preprocessor))
        return classes.backbone(_model(checkpoint, classes), extractor, checkpoint.layers)


def _model(checkpoint: Checkpoint, classes: TorchClasses) -> Any:
    """Return the checkpoint's model in evaluation mode, or raise if its weights do not fit it."""
    import torch

    torch.set_num_threads(1)
    model_class = pkgutil.resolve_name(classes.model)
    model, report = model_class.from_pretrained(
        None,
        config=_config(model_class.config_class, checkpoint),
        state_dict=_tensors(checkpoint, classes.prefixes),
        dtype=torch.float32,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
    )
    # transformers would fill these with random numbers.
    unfilled = set(report["missing_keys"]) - _OPTIONAL_WEIGHTS
    unfilled |= {key for key, *_ in report["mismatched_keys"]}
    # It would silently drop these. That is harmless only for a head, or for tables that are not
    # learned.
    parts = tuple(f"{part}." for part, _ in model.named_children())
    unused = {key for key in report["unexpected_keys"] if key.startswith(parts)}
    unfit = unfilled | {key for key in unused if key.endswith((".weight", ".bias"))}
    if unfit:
        raise misfit(min(unfit))
    return model.eval()


def _config(config_class: Any, checkpoint: Checkpoint) -> Any:
    """Return an instance of the transformers `config_class` with a saved network's settings.

    Only the architecture's own settings are passed on, since others can name code to fetch, such as
    an attention kernel.
    """
    from transformers import PreTrainedConfig

    given = checkpoint.audio_config
    own = config_class().to_dict().keys() - PreTrainedConfig().to_dict().keys()
    return config_class(**{key: value for key, value in given.items() if key in own})


def _tensors(checkpoint: Checkpoint, prefixes: tuple[str, ...]) -> dict[str, Any]:
    """Load a saved network's audio encoder weights by name, without those of a decoder or head.

    If the encoder is part of a larger network, its tensors' names start with one of `prefixes`.
    """
    from safetensors.torch import load_file

    tensors: dict[str, Any] = {}
    for path in checkpoint.weights:
        tensors |= load_file(path)  # The file is memory-mapped, so unused tensors are not read.
    for prefix in prefixes:
        if inner := [key for key in tensors if key.startswith(prefix)]:
            tensors = {key.removeprefix(prefix): tensors[key] for key in inner}
            break
    # The tensors are copied, since a mapped one changes when its file does.
    return {key: tensor.clone() for key, tensor in tensors.items()}

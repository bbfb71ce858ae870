"""One interface to pretrained Hugging Face networks and to users' embedding functions."""

import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from joblib import wrap_non_picklable_objects

from acoustic_rot.encoders.networks import functions
from acoustic_rot.encoders.networks.checkpoint import CONFIG, PREPROCESSOR
from acoustic_rot.encoders.networks.chunks import encode_clips
from acoustic_rot.encoders.networks.families import CLAP, Backbone
from acoustic_rot.encoders.networks.finding import find_checkpoint, full_name
from acoustic_rot.encoders.networks.functions import Function
from acoustic_rot.encoders.networks.loading import load_backbone, shared
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.store import Store

if TYPE_CHECKING:
    from acoustic_rot.encoders.networks.clap.backbone import FastClap


@dataclass(frozen=True)
class Network(ABC):
    """Turns clips into embedding vectors. It holds no weights, so it is cheap to send to a worker.

    Its `repr` is part of cache keys.

    Attributes
    ----------
    name
        The name on the Hugging Face hub, the folder, or the function's name. A model stores it.
    fingerprint
        A text that tells it from other networks. A model stores this too.
    layers
        The number of layers for which it gives vectors.
    is_function
        Whether it is a user's function.
    cacheable
        Whether its vectors may be kept beyond a run.
    """

    name: str
    fingerprint: str
    layers: int

    is_function: ClassVar[bool]
    cacheable: ClassVar[bool]

    @property
    def rate(self) -> float | None:
        """The sample rate in Hz to which the network resamples clips, or None if it does not."""
        return None

    @property
    def window(self) -> float | None:
        """The network's longest input in seconds, or None if it takes any length."""
        return None

    def vectors(self, clips: Sequence[np.ndarray], rate: float) -> list[np.ndarray]:
        """Return the embeddings of each mono clip at `rate` Hz, of shape (layers, steps, size).

        They are float32, and the time steps are evenly spread over the clip. There are about 10 a
        second, or fewer if the network gives fewer, and always at least one.
        """
        if not 0 < rate < np.inf:
            raise AcousticRotError(f"a sample rate must be positive, not {rate}")
        for clip in clips:
            if clip.ndim != 1 or not len(clip):
                raise AcousticRotError(f"a network takes mono samples, not the shape {clip.shape}")
            if not np.isfinite(clip).all():
                raise AcousticRotError("a clip has samples that are NaN or infinite")
        return self._vectors(clips, rate)

    @abstractmethod
    def has_size(self, size: int) -> bool:
        """Return whether the network's embedding vectors have `size` dimensions."""

    @abstractmethod
    def _vectors(self, clips: Sequence[np.ndarray], rate: float) -> list[np.ndarray]:
        """Embed validated mono clips at `rate` Hz, each as an array (layers, time steps, size)."""


@dataclass(frozen=True)
class CheckpointNetwork(Network):
    """A pretrained Hugging Face network, whose weights are loaded on first use.

    `declared_size` is the size of its vectors according to its config, if that gives one.
    """

    declared_size: int | None = field(repr=False, compare=False)

    is_function = False
    cacheable = True

    @property
    def rate(self) -> float:
        """The sample rate in Hz that the network takes. Asking for it loads the weights."""
        return self._backbone().rate

    @property
    def window(self) -> float:
        """The network's longest input in seconds. Asking for it loads the weights."""
        return self._backbone().longest / self.rate

    def has_size(self, size: int) -> bool:
        """Return whether the network's embedding vectors have `size` dimensions.

        Unless its config declares that size, the network is run on a short silence to find out.
        """
        if size == self.declared_size:  # This saves loading the weights.
            return True
        (vectors,) = self.vectors([np.zeros(1600)], 16_000)
        return size == vectors.shape[-1]

    def _vectors(self, clips: Sequence[np.ndarray], rate: float) -> list[np.ndarray]:
        """Embed validated mono clips at `rate` Hz, each as an array (layers, time steps, size).

        Raise `AcousticRotError` if the network cannot be run, or gives NaN or infinite values.
        """
        backbone = self._backbone()
        try:
            results = encode_clips(backbone, clips, rate)
        except MemoryError:
            raise
        except Exception as error:  # Unsuitable settings fail in many ways, in three libraries.
            cause = " ".join(str(error).split())
            raise AcousticRotError(
                f"{self.name}: the network cannot be run: {cause}. Check that {CONFIG} and "
                f"{PREPROCESSOR} belong to its weights"
            ) from error
        if not all(np.isfinite(vectors).all() for vectors in results):
            raise AcousticRotError(
                f"{self.name}: the network gave NaN or infinite values. Its weights may be damaged"
            )
        return results

    def _backbone(self) -> Backbone:
        """Return the loaded network, which this process's threads share."""
        return shared(self.name, self.fingerprint, load_backbone)


@dataclass(frozen=True)
class ClapNetwork(CheckpointNetwork):
    """A CLAP network, which also has a fast audio encoder and a text encoder."""

    def fast(self) -> "FastClap":
        """Return the audio encoder that takes 5 s and computes in 8-bit integers."""
        from acoustic_rot.encoders.networks.clap.backbone import FastClap

        return shared(self.name, self.fingerprint, FastClap)

    def text_vectors(self, texts: Sequence[str]) -> np.ndarray:
        """Return each text's unit vector in the space shared with sounds; shape (texts, 512)."""
        from acoustic_rot.encoders.networks.clap.text import TextEncoder

        return shared(self.name, self.fingerprint, TextEncoder).vectors(texts)


@dataclass(frozen=True)
class FunctionNetwork(Network):
    """A user's function `f(samples, rate)`, as one layer with vectors of `size` dimensions."""

    function: Function = field(repr=False, compare=False)
    size: int
    # Two functions can agree on any test signal and differ on the user's clips, and a function's
    # code does not show the files and objects that it reads. So each `open_network` gets a random
    # token, which keeps its cache keys apart from all others.
    opening: str = field(default_factory=lambda: secrets.token_hex(16))

    is_function = True
    cacheable = False

    def has_size(self, size: int) -> bool:
        """Return whether the user's function gives embedding vectors of `size` dimensions."""
        return size == self.size

    def _vectors(self, clips: Sequence[np.ndarray], rate: float) -> list[np.ndarray]:
        """Embed mono clips at `rate` Hz with the user's function, each as (1, time steps, size)."""
        function, name = self.function, self.name
        return [functions.vectors_of(function, name, clip, rate, self.size)[None] for clip in clips]


def open_network(
    embed: str | os.PathLike[str] | Function,
    *,
    fingerprint: str | None = None,
    store: Store | None = None,
) -> Network:
    """Return an audio embedder for a Hugging Face name, a folder, or a function `f(samples, rate)`.

    A named network is downloaded if need be. `fingerprint` is the text by which a trained model
    identifies its network; if it is given, any other network raises an error. `store` caches the
    hashes of weight files; None means the default cache.
    """
    if callable(embed):
        return _open_function(embed, fingerprint)
    if not isinstance(embed, str | os.PathLike) or embed == "":
        raise AcousticRotError(
            f"embed must be a Hugging Face name, a folder or a function, not {embed!r}"
        )
    name = full_name(embed)
    checkpoint, found = find_checkpoint(name, fingerprint, store)
    size = checkpoint.audio_config.get("d_model") or checkpoint.audio_config.get("hidden_size")
    kind = ClapNetwork if checkpoint.family is CLAP else CheckpointNetwork
    return kind(name, found, len(checkpoint.layers), size)


def open_clap(embed: str | os.PathLike[str] | Function, *, store: Store | None = None) -> Network:
    """Return the CLAP network with this Hugging Face name or folder, or raise if it is another."""
    if not isinstance(network := open_network(embed, store=store), ClapNetwork):
        raise AcousticRotError(
            f"{network.name}: the preset pretrained needs a CLAP network, or its folder. "
            "To add another network, use --preset best"
        )
    return network


def _open_function(function: Function, stored: str | None) -> Network:
    """Run a user's embedding function on test signals, and return it wrapped as a `Network`.

    `stored`, if given, is a trained model's record of its function's output for those signals.
    Raise an error if this function's output differs.
    """
    name = functions.name_of(function)
    size, found = functions.examine(function, name)
    if stored is not None and not functions.same_function(found, stored):
        raise AcousticRotError(
            f"the function {name} is not the one that the model was trained with: it gives other "
            "vectors for a test signal. Pass the same function, or train again"
        )
    # Plain pickling cannot send a lambda or a closure to a worker.
    return FunctionNetwork(name, stored or found, 1, wrap_non_picklable_objects(function), size)

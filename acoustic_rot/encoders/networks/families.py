"""The supported families of pretrained audio networks, and how those on PyTorch are run.

CLAP runs on ONNX Runtime instead; see `clap/`.

References
----------
.. [1] Whisper: Radford et al. (2023), "Robust speech recognition via large-scale weak supervision".
.. [2] Baevski, Zhou, Mohamed and Auli (2020), "wav2vec 2.0: a framework for self-supervised
   learning of speech representations".
.. [3] Hsu et al. (2021), "HuBERT: self-supervised speech representation learning by masked
   prediction of hidden units".
.. [4] Chen et al. (2022), "WavLM: large-scale self-supervised pre-training for full stack speech
   processing".
.. [5] Gong, Chung and Glass (2021), "AST: Audio Spectrogram Transformer".
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

# The longest input of a waveform model. It has no limit of its own, but the cost of attention grows
# with the square of the length.
_LONGEST_SECONDS = 15
# The frame length and hop of AST, in samples. Its feature extractor has no settings for them.
_WINDOW = 400
_HOP = 160
# The number of tokens before AST's patches: a class token and a distillation token.
_TOKENS = 2


class Backbone(ABC):
    """A loaded network. Threads share it, so encoding must not change it.

    `rate` is the sample rate in Hz that it takes.
    """

    rate: int

    @property
    @abstractmethod
    def longest(self) -> int:
        """The most audio samples, at the network's rate, that one input may have."""

    @property
    def shortest(self) -> int:
        """The fewest audio samples that an input counts as when a batch's size is chosen.

        It is 0 unless the network pads short inputs, which then cost more than their length
        suggests.
        """
        return 0

    @abstractmethod
    def encode(self, batch: np.ndarray) -> np.ndarray:
        """Run the network, and return its hidden states, of shape (clips, layers, frames, size).

        `batch` holds mono audio at the network's sample rate, of shape (clips, samples).
        """


class TorchBackbone(Backbone):
    """A model of transformers with its feature extractor.

    `layers` are the layers whose outputs are returned, counted from 1.
    """

    def __init__(self, model: Any, extractor: Any, layers: list[int]) -> None:
        self.model, self.extractor, self.layers = model, extractor, layers
        self.rate = extractor.sampling_rate

    def encode(self, batch: np.ndarray) -> np.ndarray:
        """Run the network, and return its hidden states, of shape (clips, layers, frames, size).

        `batch` holds mono audio at the network's sample rate, of shape (clips, samples). Only the
        layers in `self.layers` are returned.
        """
        import torch

        # OpenMP has a thread limit for each calling thread, which PyTorch overwrites when that
        # thread first reads it. So every call reads the limit before it sets it.
        if torch.get_num_threads() != 1:
            torch.set_num_threads(1)
        with torch.inference_mode():
            return torch.stack(self._states(batch), dim=1).numpy()

    @abstractmethod
    def _states(self, batch: np.ndarray) -> list[Any]:
        """Run the network, and return the hidden states of each layer in `self.layers`.

        `batch` holds samples of shape (clips, samples). Each tensor has shape
        (clips, frames, size).
        """

    def _inputs(self, batch: np.ndarray, **options: Any) -> Any:
        """Return the network's input tensors for audio of shape (clips, samples).

        The Hugging Face feature extractor computes them, and is passed `options`.
        """
        return self.extractor(list(batch), sampling_rate=self.rate, return_tensors="pt", **options)


class Whisper(TorchBackbone):
    """The encoder of Whisper, a speech recognizer. Short clips are not padded to 30 s."""

    def __init__(self, model: Any, extractor: Any, layers: list[int]) -> None:
        super().__init__(model, extractor, layers)
        extractor.dither = 0.0  # Dither is random noise, which would make results unrepeatable.
        self._samples_per_frame: int = extractor.hop_length * model.conv2.stride[0]

    @property
    def longest(self) -> int:
        """The most audio samples that one input to Whisper may have, usually 30 s at 16 kHz."""
        return self.model.config.max_source_positions * self._samples_per_frame

    def _states(self, batch: np.ndarray) -> list[Any]:
        """Run Whisper's encoder, and return the hidden states of each layer in `self.layers`.

        `batch` holds samples of shape (clips, samples). Each tensor has shape
        (clips, frames, size). The steps of `WhisperEncoder.forward` are repeated here, since it
        accepts only inputs of 30 s.
        """
        from torch.nn.functional import gelu

        model = self.model
        frames = math.ceil(batch.shape[1] / self._samples_per_frame)
        inputs = self._inputs(batch, max_length=frames * self._samples_per_frame)
        state = gelu(model.conv1(inputs.input_features))
        state = gelu(model.conv2(state))
        state = state.transpose(1, 2) + model.embed_positions.weight[:frames]
        states = []
        for number, layer in enumerate(model.layers, start=1):
            state = layer(state, None)
            if number in self.layers:
                states.append(state)
        states[-1] = model.layer_norm(state)
        return states


class Wav2Vec2(TorchBackbone):
    """The self-supervised speech models that take waveforms: wav2vec 2.0, HuBERT and WavLM."""

    @property
    def longest(self) -> int:
        """The most audio samples in one input: 15 s, which bounds the cost of attention."""
        return _LONGEST_SECONDS * self.rate

    def _states(self, batch: np.ndarray) -> list[Any]:
        """Run the network, and return the hidden states of each layer in `self.layers`.

        `batch` holds samples of shape (clips, samples). Each tensor has shape
        (clips, frames, size).
        """
        output = self.model(self._inputs(batch).input_values, output_hidden_states=True)
        return [output.hidden_states[layer] for layer in self.layers]


class SpectrogramTransformer(TorchBackbone):
    """The Audio Spectrogram Transformer (AST). Its patches are averaged over frequency."""

    @property
    def longest(self) -> int:
        """The most audio samples in one input: those that fill AST's fixed number of frames."""
        return _WINDOW + _HOP * (self.model.config.max_length - 1)

    @property
    def shortest(self) -> int:
        """The fewest audio samples that an input counts as when a batch's size is chosen.

        It is a tenth of the longest input. The feature extractor pads every input to the full
        length, which costs memory but little time.
        """
        return self.longest // 10

    def _states(self, batch: np.ndarray) -> list[Any]:
        """Run AST, and return each chosen layer's patch embeddings, averaged over frequency.

        `batch` holds samples of shape (clips, samples). Each tensor has shape
        (clips, frames, size).
        """
        config = self.model.config
        frames = 1 + (batch.shape[1] - _WINDOW) // _HOP
        spectrograms = self._inputs(batch).input_values[:, : max(frames, config.patch_size)]
        bands, _ = self.model.embeddings.get_shape(config)
        state = self._embed(spectrograms, bands)
        states = []
        for number, layer in enumerate(self.model.layers, start=1):
            state = layer(state, None)
            if number in self.layers:
                patches = state[:, _TOKENS:].unflatten(1, (bands, -1))
                states.append(patches.mean(dim=1))
        return states

    def _embed(self, spectrograms: Any, bands: int) -> Any:
        """Return AST's input tokens for spectrograms that may be shorter than its fixed length.

        This is `ASTEmbeddings.forward`, with the position embeddings cut where the clip ends.
        `bands` is the number of patches along frequency. The shape is (clips, 2 + patches, size),
        with the class and distillation tokens first.
        """
        import torch

        embeddings = self.model.embeddings
        positions = embeddings.position_embeddings
        patches = embeddings.patch_embeddings(spectrograms).unflatten(1, (bands, -1))
        grid = positions[:, _TOKENS:].unflatten(1, (bands, -1))
        patches = patches + grid[:, :, : patches.shape[2]]
        tokens = torch.cat([embeddings.cls_token, embeddings.distillation_token], dim=1)
        tokens = tokens + positions[:, :_TOKENS]
        return torch.cat([tokens.expand(len(patches), -1, -1), patches.flatten(1, 2)], dim=1)


class TorchClasses(NamedTuple):
    """The classes with which PyTorch runs the networks of one architecture.

    Attributes
    ----------
    backbone
        Our class that runs it.
    model, extractor
        Its classes in transformers, as "module:name".
    prefixes
        What the names of the encoder's tensors may start with, if it is part of a larger network.
    """

    backbone: type[TorchBackbone]
    model: str
    extractor: str
    prefixes: tuple[str, ...]


class Family(NamedTuple):
    """How to recognize, load and run the networks of one architecture.

    Attributes
    ----------
    torch
        Its classes, or None for CLAP, which needs no PyTorch.
    config_defaults, preprocessor_defaults
        The settings that change the vectors of given weights, with their defaults. Fingerprints
        leave out values that equal these, so none may change.
    depth_key
        The setting that counts its layers, or None if only its final output is used.
    """

    torch: TorchClasses | None
    config_defaults: dict[str, Any]
    preprocessor_defaults: dict[str, Any]
    depth_key: str | None = "num_hidden_layers"


def _waveform_family(model: str, prefix: str) -> Family:
    """Return how to load and run a network that takes waveforms, as wav2vec 2.0 does.

    `model` is its class in transformers, as "module:name". `prefix` begins the names of its tensors
    when it is saved inside a larger network.
    """
    return Family(
        TorchClasses(Wav2Vec2, model, "transformers:Wav2Vec2FeatureExtractor", (prefix,)),
        config_defaults={
            "num_hidden_layers": 12, "num_attention_heads": 12, "hidden_act": "gelu",
            "layer_norm_eps": 1e-5, "do_stable_layer_norm": False, "feat_extract_norm": "group",
            "feat_extract_activation": "gelu", "conv_stride": [5, 2, 2, 2, 2, 2, 2],
            "max_bucket_distance": 800,
        },
        preprocessor_defaults={"sampling_rate": 16_000, "do_normalize": True},
    )  # fmt: skip


_WHISPER = Family(
    TorchClasses(
        Whisper,
        "transformers.models.whisper.modeling_whisper:WhisperEncoder",
        "transformers:WhisperFeatureExtractor",
        prefixes=("model.encoder.", "encoder."),
    ),
    config_defaults={
        "encoder_layers": 4, "encoder_attention_heads": 6, "activation_function": "gelu",
    },
    preprocessor_defaults={
        "sampling_rate": 16_000, "feature_size": 80, "hop_length": 160, "n_fft": 400,
        "padding_value": 0, "padding_side": "right",
    },
    depth_key="encoder_layers",
)  # fmt: skip
_AST = Family(
    TorchClasses(
        SpectrogramTransformer,
        "transformers:ASTModel",
        "transformers:ASTFeatureExtractor",
        prefixes=("audio_spectrogram_transformer.",),
    ),
    config_defaults={
        "num_hidden_layers": 12, "num_attention_heads": 12, "hidden_act": "gelu",
        "layer_norm_eps": 1e-12, "frequency_stride": 10, "time_stride": 10, "max_length": 1024,
        "num_mel_bins": 128,
    },
    preprocessor_defaults={
        "sampling_rate": 16_000, "num_mel_bins": 128, "max_length": 1024, "do_normalize": True,
        "mean": -4.2677393, "std": 4.5689974,
    },
)  # fmt: skip
CLAP = Family(
    None,
    config_defaults={
        "hidden_act": "gelu", "layer_norm_eps": 1e-5, "spec_size": 256, "patch_stride": [4, 4],
        "enable_fusion": False, "flatten_patch_embeds": True,
    },
    preprocessor_defaults={
        "sampling_rate": 48_000, "feature_size": 64, "hop_length": 480, "max_length_s": 10,
        "fft_window_size": 1024, "frequency_min": 0, "frequency_max": 14_000,
        "truncation": "fusion", "padding": "repeatpad",
    },
    depth_key=None,
)  # fmt: skip

# The supported families, by the model_type in config.json.
FAMILIES = {
    "whisper": _WHISPER,
    "wav2vec2": _waveform_family("transformers:Wav2Vec2Model", "wav2vec2."),
    "hubert": _waveform_family("transformers:HubertModel", "hubert."),
    "wavlm": _waveform_family("transformers:WavLMModel", "wavlm."),
    "audio-spectrogram-transformer": _AST,
    "clap": CLAP,
    "clap_audio_model": CLAP,
}

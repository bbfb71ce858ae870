"""The families of pretrained encoders that we can run."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

# Waveform models have no longest input, but attention costs the square of the length.
_LONGEST_SECONDS = 15
# The spectrogram transformer's, in samples. Its extractor has no setting for them.
_WINDOW, _HOP = 400, 160
# A class token and a distillation token stand before its patches.
_TOKENS = 2


class Encoder(ABC):
    """A model and its feature extractor. Threads share it, so encoding changes neither."""

    def __init__(self, model: Any, extractor: Any, layers: list[int]) -> None:
        self.model, self.extractor, self.layers = model, extractor, layers
        self.rate: int = extractor.sampling_rate

    @property
    @abstractmethod
    def longest(self) -> int:
        """The most samples in one input."""

    @property
    def shortest(self) -> int:
        """An input counts as at least this many samples when a batch is sized."""
        return 0

    def encode(self, batch: np.ndarray) -> np.ndarray:
        """From (clips, samples) at `rate` to (clips, layers, frames, size)."""
        import torch

        torch.set_num_threads(1)  # on each call, since OpenMP has a limit for each thread
        with torch.inference_mode():
            return torch.stack(self._states(batch), dim=1).numpy()

    @abstractmethod
    def _states(self, batch: np.ndarray) -> list[Any]:
        """A tensor (clips, frames, size) for each layer on offer."""

    def _inputs(self, batch: np.ndarray, **options: Any) -> Any:
        return self.extractor(list(batch), sampling_rate=self.rate, return_tensors="pt", **options)


class Whisper(Encoder):
    def __init__(self, model: Any, extractor: Any, layers: list[int]) -> None:
        super().__init__(model, extractor, layers)
        extractor.dither = 0.0  # random noise, which no cache could repeat
        self._samples_per_frame: int = extractor.hop_length * model.conv2.stride[0]

    @property
    def longest(self) -> int:
        return self.model.config.max_source_positions * self._samples_per_frame

    def _states(self, batch: np.ndarray) -> list[Any]:
        """The steps of WhisperEncoder.forward, which itself takes nothing but 30 s."""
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


class Wav2Vec2(Encoder):
    @property
    def longest(self) -> int:
        return _LONGEST_SECONDS * self.rate

    def _states(self, batch: np.ndarray) -> list[Any]:
        output = self.model(self._inputs(batch).input_values, output_hidden_states=True)
        return [output.hidden_states[layer] for layer in self.layers]


class SpectrogramTransformer(Encoder):
    @property
    def longest(self) -> int:
        return _WINDOW + _HOP * (self.model.config.max_length - 1)

    @property
    def shortest(self) -> int:
        """The extractor pads to the longest input, which costs memory though little time."""
        return self.longest // 10

    def _states(self, batch: np.ndarray) -> list[Any]:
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
        """ASTEmbeddings.forward, with each band's positions cut where the clip ends."""
        import torch

        embeddings = self.model.embeddings
        positions = embeddings.position_embeddings
        patches = embeddings.patch_embeddings(spectrograms).unflatten(1, (bands, -1))
        grid = positions[:, _TOKENS:].unflatten(1, (bands, -1))
        patches = patches + grid[:, :, : patches.shape[2]]
        tokens = torch.cat([embeddings.cls_token, embeddings.distillation_token], dim=1)
        tokens = tokens + positions[:, :_TOKENS]
        return torch.cat([tokens.expand(len(patches), -1, -1), patches.flatten(1, 2)], dim=1)


class Clap(Encoder):
    @property
    def longest(self) -> int:
        return self.extractor.nb_max_samples

    @property
    def shortest(self) -> int:
        """It folds its input into a square of a fixed size, so the extractor fills up a clip."""
        return self.longest

    def _states(self, batch: np.ndarray) -> list[Any]:
        import torch

        spectrograms = self._inputs(batch).input_features.float()
        if not self.model.config.enable_fusion:
            spectrograms = spectrograms[:, :1]
        # No chunk is too long. The extractor would say so of one in each batch, drawn at random.
        is_longer = torch.zeros(len(batch), 1, dtype=torch.bool)
        output = self.model(spectrograms, is_longer=is_longer)
        state = output.last_hidden_state.mean(dim=2)  # over bands, leaving (clips, size, frames)
        heard = math.ceil(state.shape[2] * batch.shape[1] / self.longest)
        return [state[:, :, :heard].transpose(1, 2)]


class Family(NamedTuple):
    encoder: type[Encoder]
    model: str
    extractor: str
    # What the names of the encoder's tensors start with, where it is part of a larger network.
    prefixes: tuple[str, ...]
    # The setting that counts its layers, or None if only its output is on offer.
    depth_key: str | None = "num_hidden_layers"


_WAVEFORM = "transformers:Wav2Vec2FeatureExtractor"
_CLAP = Family(
    Clap,
    "transformers:ClapAudioModel",
    "transformers:ClapFeatureExtractor",
    prefixes=("audio_model.",),
    depth_key=None,
)

# By the model_type in config.json.
FAMILIES = {
    "whisper": Family(
        Whisper,
        "transformers.models.whisper.modeling_whisper:WhisperEncoder",
        "transformers:WhisperFeatureExtractor",
        prefixes=("model.encoder.", "encoder."),
        depth_key="encoder_layers",
    ),
    "wav2vec2": Family(Wav2Vec2, "transformers:Wav2Vec2Model", _WAVEFORM, prefixes=("wav2vec2.",)),
    "hubert": Family(Wav2Vec2, "transformers:HubertModel", _WAVEFORM, prefixes=("hubert.",)),
    "wavlm": Family(Wav2Vec2, "transformers:WavLMModel", _WAVEFORM, prefixes=("wavlm.",)),
    "audio-spectrogram-transformer": Family(
        SpectrogramTransformer,
        "transformers:ASTModel",
        "transformers:ASTFeatureExtractor",
        prefixes=("audio_spectrogram_transformer.",),
    ),
    "clap": _CLAP,
    "clap_audio_model": _CLAP,
}

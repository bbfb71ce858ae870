"""Whisper's encoder, run on a clip's own length."""

import math
from typing import Any

import numpy as np

from acoustic_rot.networks.families.encoder import Encoder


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

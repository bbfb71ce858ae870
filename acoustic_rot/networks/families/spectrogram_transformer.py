"""The Audio Spectrogram Transformer (AST), run on a clip's own length."""

from typing import Any

import numpy as np

from acoustic_rot.networks.families.encoder import Encoder

# In samples. The feature extractor has no setting for them.
_WINDOW, _HOP = 400, 160
# A class token and a distillation token stand before the patches.
_TOKENS = 2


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

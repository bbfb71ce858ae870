"""CLAP's audio encoder. Its stages differ in size and pace, so only the last is on offer."""

import math
from typing import Any

import numpy as np

from acoustic_rot.networks.families.encoder import Encoder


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

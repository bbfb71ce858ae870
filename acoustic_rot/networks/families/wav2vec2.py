"""wav2vec2, HuBERT and WavLM, which read the waveform."""

from typing import Any

import numpy as np

from acoustic_rot.networks.families.encoder import Encoder

# They have no longest input, but the cost of attention grows with the square of the length.
_LONGEST_SECONDS = 15


class Wav2Vec2(Encoder):
    @property
    def longest(self) -> int:
        return _LONGEST_SECONDS * self.rate

    def _states(self, batch: np.ndarray) -> list[Any]:
        output = self.model(self._inputs(batch).input_values, output_hidden_states=True)
        return [output.hidden_states[layer] for layer in self.layers]

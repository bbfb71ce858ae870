"""What the families have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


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

"""The presets, and each regularizer's useful λ on audio, from the paper's table of results."""

import math
import tomllib
from importlib import resources
from typing import Any

from acoustic_rot.transport.regularizers.names import parse_name

PRESETS = ("standard", "paper", "best")
# The exponent of the lowest of four powers of ten, and the λ that the paper chose.
_PAPER = {
    "fdlog": (-2, 0.1),
    "bskl": (-2, 1.0),
    "beta:0.5": (-3, 0.01),
    "bis": (-4, 0.01),
    "lpqn:0.1": (-2, 0.1),
    "lpqn:0.5": (-2, 0.1),
    "lpqn:0.9": (-2, 1.0),
    "lpn:1.1": (-1, 1.0),
    "lpn:1.5": (0, 10.0),
    "lpn:2": (1, 1000.0),
    "hell": (1, 100.0),
}
ALL = ("emd", *_PAPER)


def read_preset(name: str) -> dict[str, Any]:
    return tomllib.loads(resources.files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))


def default_grid(name: str) -> tuple[float, ...]:
    if name == "emd":
        return (0.0,)
    nearest, factor = _nearest_in_paper(name)
    return tuple(factor * float(f"1e{_PAPER[nearest][0] + k}") for k in range(4))


def default_lam(name: str) -> float:
    if name == "emd":
        return 0.0
    nearest, factor = _nearest_in_paper(name)
    return factor * _PAPER[nearest][1]


def _nearest_in_paper(name: str) -> tuple[str, float]:
    """The paper's most similar regularizer, and the factor from its λ to this one's."""
    if name == "euc":
        return "lpn:2", 2.0
    family, parameter = parse_name(name)

    def remoteness(other: str) -> float:
        other_family, other_parameter = parse_name(other)
        return (
            abs((parameter or 0) - (other_parameter or 0)) if other_family == family else math.inf
        )

    return min(_PAPER, key=remoteness), 1.0

"""The presets, and the default penalties λ of each regularizer on audio.

A preset is a TOML file of settings in this folder. Start at `read_preset`.
"""

import math
import tomllib
from importlib import resources
from typing import Any

from acoustic_rot.transport.regularizers.names import parse_name

PRESETS = ("standard", "paper", "best", "pretrained")
# From the paper's table of results on audio. Each regularizer was tried at four consecutive powers
# of ten: these are the exponent of the lowest, and the λ that was chosen.
_PAPER_LAMS = {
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
# The regularizers that `--regularizer all` stands for.
ALL = ("emd", *_PAPER_LAMS)


def read_preset(name: str) -> dict[str, Any]:
    """Return the unvalidated settings, by name, of one of `PRESETS`."""
    return tomllib.loads(resources.files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))


def default_grid(name: str) -> tuple[float, ...]:
    """Return the regularization strengths λ to try by default for the transport regularizer `name`.

    There are four, each ten times the one before. For the unregularized "emd", there is only 0.
    """
    if name == "emd":
        return (0.0,)
    nearest, factor = _nearest_in_paper(name)
    return tuple(factor * float(f"1e{_PAPER_LAMS[nearest][0] + k}") for k in range(4))


def default_lam(name: str) -> float:
    """Return the default regularization strength λ for the optimal-transport regularizer `name`.

    It is the value that Dessein, Papadakis and Rouas chose on audio, for that regularizer or the
    one most like it. For the unregularized "emd", it is 0.
    """
    if name == "emd":
        return 0.0
    nearest, factor = _nearest_in_paper(name)
    return factor * _PAPER_LAMS[nearest][1]


def _nearest_in_paper(name: str) -> tuple[str, float]:
    """Return (the transport regularizer most like `name` with a published strength λ, a factor).

    The candidates are those that Dessein, Papadakis and Rouas tried on audio. Their λ times the
    factor suits `name`. The factor is 2 for "euc", and otherwise 1.
    """
    if name == "euc":
        return "lpn:2", 2.0
    family, parameter = parse_name(name)

    def parameter_distance(other: str) -> float:
        other_family, other_parameter = parse_name(other)
        difference = abs((parameter or 0) - (other_parameter or 0))
        return difference if other_family == family else math.inf

    return min(_PAPER_LAMS, key=parameter_distance), 1.0

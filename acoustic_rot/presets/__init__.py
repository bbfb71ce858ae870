"""The presets, and each regularizer's λ on audio."""

import tomllib
from importlib import resources
from typing import Any

PRESETS = ("standard", "paper", "best")


def read_preset(name: str) -> dict[str, Any]:
    return tomllib.loads(resources.files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))

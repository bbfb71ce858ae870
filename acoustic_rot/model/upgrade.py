"""Bringing an older model file to today's format. No other code knows that there were others."""

from typing import Any

import numpy as np

from acoustic_rot.runtime.store import Arrays

VERSION = 5


def upgrade(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The same model, as `VERSION` would have stored it."""
    for version in range(header["version"], VERSION):
        header, arrays = _STEPS[version](header, arrays)
    return header, arrays


def _from_1(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It knew nothing of its clips but their names, nor the deviations of their features."""
    sources: list[list[Any]] = [[name, None, []] for name in header["files"]]
    scales = {
        name.replace(".centre", ".scale"): np.ones(centre.shape)
        for name, centre in arrays.items()
        if name.endswith(".centre")
    }
    return header | {"conditions": None, "sources": sources}, arrays | scales


def _from_2(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It gave one label, transported every stream, and weighted them alike."""
    added = {
        "weights": dict.fromkeys(header["streams"], 1 / len(header["streams"])),
        "sources": [source and [*source, None] for source in header["sources"]],
        "averaged": [],
        "folder": "",
    }
    return header | added | dict.fromkeys(["focus", "network", "windows"]), arrays


def _from_3(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It analysed all audio alike, and knew neither its classes' bands nor unfamiliar windows."""
    features = header["features"] | {"band": None, "speed": 1.0, "most_rate": None}
    features |= {"centred": False, "levelled": False}
    if header["windows"]:
        arrays = arrays | {"presence.reach": np.zeros(()), "presence.limit": np.zeros(())}
    return header | {"features": features, "class_bands": {}}, arrays


def _from_4(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It kept no digests of its training data."""
    return header | {"training": None}, arrays


_STEPS = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}

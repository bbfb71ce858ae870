"""The model file: a zip of NumPy arrays, one of them a JSON header. See docs/formats.md."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.classify.calibration import Calibration
from acoustic_rot.classify.classifier import Classifier, Point
from acoustic_rot.classify.machine import Machine
from acoustic_rot.classify.presence import Presence
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.extraction.conditions import Conditions
from acoustic_rot.extraction.recipe import Recipe
from acoustic_rot.features.settings import FeatureSettings, Windows
from acoustic_rot.files.atomic import atomic_path
from acoustic_rot.files.tables import json_text
from acoustic_rot.mixtures.centroids import Means
from acoustic_rot.mixtures.metric import Metric
from acoustic_rot.mixtures.packing import pack, unpack
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.mixtures.streams import NETWORK_STREAMS, STREAMS
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.networks.network import Network, open_network
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.runtime.store import Arrays
from acoustic_rot.util.checks import check_choice, check_number

FORMAT = "acoustic-rot model"
VERSION = 3
# Models are written uncompressed, and packing one again shrinks it to a third at most.
_MOST_INFLATION = 10


def write_model(model: ModelParts, info: dict[str, Any], path: Path) -> None:
    classifier, machine = model.classifier, model.classifier.machine
    header = {
        "format": FORMAT,
        "version": VERSION,
        "features": asdict(model.recipe.features),
        "streams": {name: asdict(settings) for name, settings in model.recipe.streams.items()},
        "bands": model.bands,
        "point": classifier.point._asdict(),
        "method": classifier.method,
        "classes": model.classes,
        "files": model.files,
        "labels": model.labels,
        "info": info,
        "sources": [_describe_source(source) for source in model.sources],
        "conditions": model.conditions and model.conditions._asdict(),
        "folder": model.folder.name,
        "weights": classifier.weights,
        "averaged": [stream for stream, each in classifier.metrics.items() if each.is_averaged],
        "focus": model.recipe.focus,
        "network": _describe_network(model.recipe.network),
        "windows": model.windows and model.windows._asdict(),
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json_text(header).encode(), dtype=np.uint8),
        "counts": machine.counts,
        "coefficients": machine.coefficients,
        "intercepts": machine.intercepts,
    }
    for name, curve in {
        "calibration": classifier.calibration,
        "presence": classifier.presence,
    }.items():
        if curve:
            arrays |= {f"{name}.{key}": value for key, value in curve._asdict().items()}
    arrays |= pack(classifier.clips)
    for stream, metric in classifier.metrics.items():
        parts = {"centre": metric.centre, "projection": metric.projection, "scale": metric.scale}
        arrays |= {f"{stream}.{name}": each for name, each in parts.items() if each is not None}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_model(path: Path, embed: Any = None) -> tuple[ModelParts, dict[str, Any]]:
    """The parts, and the record of how they were trained. See `Model.load` for `embed`."""
    parts, header = _read(path)
    if entry := header.get("network"):
        parts = replace(parts, recipe=replace(parts.recipe, network=_network(path, entry, embed)))
    elif embed is not None:
        raise AcousticRotError(f"{path}: was trained without a network, so it takes no --embed")
    return parts, header["info"]


def _describe_network(network: Network | None) -> dict[str, Any] | None:
    if network is None:
        return None
    name = network.name
    if not network.is_function and Path(name).is_relative_to(Path.home()):
        name = str("~" / Path(name).relative_to(Path.home()))
    return {"name": name, "fingerprint": network.fingerprint, "is_function": network.is_function}


def _network(path: Path, entry: Mapping[str, Any], embed: Any) -> Network:
    if embed is None and entry["is_function"]:
        raise AcousticRotError(
            f"{path}: was trained with the function {entry['name']}, and needs it again. "
            "In Python, open it with Model.load(path, embed=function)"
        )
    try:
        name = os.path.expanduser(entry["name"])  # noqa: PTH111 - it may be a hub's name
        return open_network(name if embed is None else embed, fingerprint=entry["fingerprint"])
    except AcousticRotError as error:
        raise AcousticRotError(
            f"{path}: needs the network that it was trained with; --embed says where that is now. "
            f"{error}"
        ) from error


def _read(path: Path) -> tuple[ModelParts, dict[str, Any]]:
    try:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be read: {error.strerror}") from error
    foreign = AcousticRotError(
        f"{path}: is not an acoustic-rot model; `acoustic-rot train` makes one"
    )
    if not is_zip:
        raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            if "header.npy" not in archive.namelist():
                raise foreign
            size = sum(member.file_size for member in archive.infolist())
        if size > _MOST_INFLATION * path.stat().st_size:
            raise ValueError(f"it would inflate to {size / 1e6:,.0f} MB")
        require_memory(2 * size, f"{path}: opening it", "It may be damaged.")
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if header.get("format") != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise AcousticRotError(
                    f"{path}: has model format {header['version']}, from a newer acoustic-rot; "
                    f"this one reads up to format {VERSION}. Upgrade it."
                )
            return _assemble(header, dict(stored)), header | {"info": header["info"]}
    except Exception as error:  # zip, NumPy, JSON and our own checks each have their own
        if isinstance(error, AcousticRotError) and str(error).startswith(str(path)):
            raise
        raise AcousticRotError(
            f"{path}: is a damaged model ({error}); copy it again, or train it again"
        ) from error


def _assemble(header: Mapping[str, Any], arrays: Arrays) -> ModelParts:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN")
    features = header["features"] | {"floor_db": float(header["features"]["floor_db"])}
    streams = {
        check_choice("stream", name, STREAMS): MixtureSettings(**settings)
        for name, settings in header["streams"].items()
    }
    chosen = header["point"]
    point = Point(
        chosen["regularizer"], float(chosen["lam"]), check_number("tau", chosen["tau"]), chosen["C"]
    )
    machine = Machine(
        np.array(header["classes"]), arrays["counts"], arrays["coefficients"], arrays["intercepts"]
    )
    averaged = header.get("averaged", [])
    metrics = {
        stream: Metric(
            arrays[f"{stream}.centre"],
            arrays[f"{stream}.projection"],
            arrays.get(f"{stream}.scale"),
            stream in averaged,
            STREAMS[stream].is_ordered,
        )
        for stream in streams
        if STREAMS[stream].cost
    }
    clips = unpack(arrays, streams, averaged=averaged)
    for mixtures in clips.values():
        _check_mixtures(mixtures, len(header["files"]))
    stored = header.get("weights") or dict.fromkeys(streams, 1 / len(streams))
    weights = {stream: check_number("weight", stored[stream], zero=True) for stream in streams}
    windows = _windows(header["windows"]) if header.get("windows") else None
    presence = _presence(arrays, len(machine.classes)) if windows else None
    classifier = Classifier(
        point, header["method"], metrics, machine, clips, weights, _calibration(arrays), presence
    )
    _check_fit(classifier, header["files"], header["labels"])
    focus = header.get("focus") and check_number("focus", header["focus"])
    entry = header.get("network") or {}
    if entry and not (
        isinstance(entry["name"], str) and {"fingerprint", "is_function"} <= set(entry)
    ):
        raise ValueError("its network is malformed")
    if bool(entry) == streams.keys().isdisjoint(NETWORK_STREAMS):
        raise ValueError("its streams and its network disagree")
    recipe = Recipe(FeatureSettings(**features), streams, focus=focus)
    conditions = Conditions(**header["conditions"]) if header.get("conditions") else None
    sources = [_source(entry) for entry in header.get("sources", [])]
    return ModelParts(
        recipe,
        header["bands"],
        classifier,
        header["files"],
        header["labels"],
        conditions,
        sources,
        windows,
        Path(header.get("folder", "")),
    )


def _describe_source(source: Source | None) -> list[Any] | None:
    return (
        [Path(str(source.origin)).as_posix(), source.span, source.excluded, source.channel]
        if source
        else None
    )


def _source(entry: list[Any] | None) -> Source | None:
    if entry is None:
        return None
    path, span, excluded = entry[:3]
    channel = entry[3] if entry[3:] else None
    return Source(
        Path(path), span and (span[0], span[1]), tuple(map(tuple, excluded)), False, channel
    )


def _calibration(arrays: Arrays) -> Calibration | None:
    if "calibration.sharpness" not in arrays:
        return None
    sharpness, bend, *lists = (arrays[f"calibration.{name}"] for name in Calibration._fields)
    centres, spreads, likenesses = lists
    has_shapes = centres.shape == spreads.shape == (3,) and likenesses.ndim == 1 and len(likenesses)
    if not (has_shapes and min(sharpness, bend, spreads.min()) > 0):
        raise ValueError("its calibration is malformed")
    return Calibration(float(sharpness), float(bend), *lists)


def _windows(entry: Mapping[str, Any]) -> Windows:
    return Windows(check_number("length", entry["length"]), check_number("hop", entry["hop"]))


def _presence(arrays: Arrays, classes: int) -> Presence:
    slope, spread, context, *by_class = (arrays[f"presence.{name}"] for name in Presence._fields)
    if min(slope, spread) <= 0 or any(values.shape != (classes,) for values in by_class):
        raise ValueError("its calibration is malformed")
    return Presence(float(slope), float(spread), float(context), *by_class)


def _check_mixtures(mixtures: Sequence[Any], count: int) -> None:
    if len(mixtures) != count:
        raise ValueError("its lists of clips disagree")
    if not isinstance(mixtures, Means):
        weights = [mixture.weights for mixture in mixtures]
        if np.concatenate(weights).min() < 0 or not np.allclose(
            list(map(sum, weights)), 1, atol=1e-4
        ):
            raise ValueError("its mixtures' weights do not sum to 1")


def _check_fit(classifier: Classifier, files: Sequence[str], labels: Sequence[str]) -> None:
    """Raise now whatever a prediction would."""
    if len(files) != len(labels) or len(files) < classifier.anchor_count or not classifier.solver:
        raise ValueError("its lists of clips disagree")
    decisions = classifier.machine.decide(np.zeros((1, classifier.anchor_count)))
    if decisions.scores.shape != (1, len(classifier.machine.classes)):
        raise ValueError("its classes and coefficients disagree")

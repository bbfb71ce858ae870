"""Reading and writing the model file, whose format docs/formats.md gives.

The file is a zip of NumPy arrays, one of which holds a JSON header. It is checked thoroughly as it
is read, so that damage is reported then, and not during a prediction. The private readers raise
`ValueError` with a clause about the model ("its ... disagree"), which `_read` puts into the error
that the user sees.
"""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.batch import Batch, Mixtures, Phases, StreamValues
from acoustic_rot.encoders.catalogue import (
    NETWORK_STREAMS,
    PAIR_STREAMS,
    SAMPLE_STREAMS,
    SPECTROGRAM_STREAMS,
    STREAMS,
)
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.conditions import Conditions
from acoustic_rot.encoders.networks.network import Network, open_network
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.descriptors.analysis import Analysis
from acoustic_rot.features.imputation import HighBandImputer
from acoustic_rot.features.settings import (
    FRAMES_PER_SECOND,
    FeatureSettings,
    MixtureSettings,
    Windows,
)
from acoustic_rot.files.atomic import atomic_path
from acoustic_rot.files.tables import json_text
from acoustic_rot.kernels.distance import Distance
from acoustic_rot.kernels.metric import Metric
from acoustic_rot.model.calibration import SoftmaxCalibration
from acoustic_rot.model.classifier import Classifier, GridPoint, ModelParts
from acoustic_rot.model.heads import Head, MultiLabelHead, SingleLabelHead
from acoustic_rot.model.presence import PresenceCalibration
from acoustic_rot.model.prior import EMBEDDING, NamePrior
from acoustic_rot.model.scorer import KernelScorer
from acoustic_rot.model.upgrade import VERSION, upgrade
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.runtime.store import Arrays, digest
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.checks import check_choice, check_number

# The header's "format", which tells a model from any other `.npz` file.
FORMAT = "acoustic-rot model"
# A file that would unpack to more than so many times its size is refused. Models are written
# uncompressed, and compressing one shrinks it to a third at most.
_MOST_INFLATION = 10
# The fields of `KernelScorer` that are stored as arrays of the same names.
_SCORER_ARRAYS = "counts", "coefficients", "intercepts"


def write_model(model: ModelParts, info: dict[str, Any], path: Path) -> None:
    """Write a model file atomically. `info` says how the model was trained, and is kept as JSON."""
    header = json_text(_header(model) | {"info": info})
    arrays: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8)} | _arrays(model)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def fingerprint(model: ModelParts) -> str:
    """Return a hash of all that a model's file would hold, except the notes on how it was trained.

    Models that may predict differently have different fingerprints.
    """
    return digest(_header(model), *_arrays(model).values())


class Size(NamedTuple):
    """The size of the arrays that a model stores, not counting any pretrained network.

    Attributes
    ----------
    parameters : int
        How many numbers the arrays hold.
    bytes : int
        How many bytes they take.
    """

    parameters: int
    bytes: int

    def __str__(self) -> str:
        return f"{self.parameters:,} parameters in {self.bytes / 1000:,.0f} kB"


def size_of(model: ModelParts) -> Size:
    """Return how many numbers, and how many bytes, the arrays in a model's file hold."""
    arrays = _arrays(model).values()
    return Size(sum(each.size for each in arrays), sum(each.nbytes for each in arrays))


def _header(model: ModelParts) -> dict[str, Any]:
    """Return the JSON header of a model's file, without the notes on how it was trained.

    It holds all that is not an array: the format's version, the feature settings, the
    hyperparameters, the classes, and the names, labels and sources of the training clips.
    """
    return {
        "format": FORMAT,
        "version": VERSION,
        **encoder_header(model.encoder),
        "bands": model.bands,
        "point": model.classifier.point._asdict(),
        "method": model.classifier.distance.solver.method,
        "classes": model.classes,
        "files": model.files,
        "labels": model.labels,
        "sources": [source and _source_entry(source) for source in model.sources],
        "conditions": model.conditions and model.conditions._asdict(),
        "folder": model.folder.name,
        "class_bands": model.class_bands,
        "weights": model.classifier.distance.weights,
        "windows": model.windows and model.windows._asdict(),
        "training": model.training and vars(model.training),
    }


def encoder_header(encoder: CombinedEncoder) -> dict[str, Any]:
    """Return a feature extractor's settings as fields for the JSON header of a model or an index.

    The keys are "features" (spectrogram settings), "streams" (mixture settings for each kind of
    feature), "averaged" (the kinds reduced to their mean), "focus" (the seconds that long clips are
    cropped to), "network" (any pretrained one) and, if there are any, "stand_ins" (the binaural
    features assumed for mono sound).
    """
    return {
        "features": asdict(encoder.features),
        "streams": {name: asdict(settings) for name, settings in encoder.streams.items()},
        "averaged": encoder.averaged,
        "focus": encoder.focus,
        "network": _network_entry(encoder.network),
    } | ({"stand_ins": encoder.mono_defaults} if encoder.mono_defaults else {})


def _arrays(model: ModelParts) -> Arrays:
    """Return the arrays of a model's file by name.

    They hold the classifier's coefficients, its calibration, any prior from the classes' names, any
    imputer of high bands, and for each kind of feature the training clips' values and any learned
    metric.
    """
    classifier, scorer = model.classifier, model.classifier.scorer
    arrays = {name: getattr(scorer, name) for name in _SCORER_ARRAYS}
    if curve := classifier.head.curve:
        name = "presence" if isinstance(curve, PresenceCalibration) else "calibration"
        arrays |= {f"{name}.{key}": np.asarray(value) for key, value in curve._asdict().items()}
    if prior := scorer.prior:
        arrays |= {f"names.{key}": np.asarray(value) for key, value in prior._asdict().items()}
    arrays |= imputer_arrays(model.encoder.imputer)
    for stream, values in classifier.clips.streams.items():
        mixtures = values.as_mixtures()
        parts = {"sizes": mixtures.sizes, "weights": mixtures.weights, "means": mixtures.points}
        metric = classifier.distance.metrics.get(stream)
        parts |= vars(metric) if metric else {"variances": mixtures.variances}
        arrays |= {f"{stream}.{name}": array for name, array in parts.items()}
    return arrays


def read_model(path: Path, embed: Any = None) -> tuple[ModelParts, dict[str, Any]]:
    """Read a model file, and return the model and a dict of notes on how it was trained.

    For a model that uses a pretrained network, `embed` is the same embedding function, or the
    network's new location. With None, the network is opened by its recorded name.
    """
    parts, entry, info = _read(path)
    if entry:
        network = stored_network(path, entry, embed)
        _check_layers(path, network, parts.classifier.distance.metrics)
        parts = replace(parts, encoder=replace(parts.encoder, network=network))
    elif embed is not None and not (info.get("settings") or {}).get("embed"):
        # Training may have dropped the network that it was given.
        raise AcousticRotError(f"{path}: the model uses no network, so it takes no --embed")
    return parts, info


def _network_entry(network: Network | None) -> dict[str, Any] | None:
    """Return a pretrained network's "name", "fingerprint" and "is_function", for a model's header.

    The result is None if there is no network. In a path, the home folder becomes `~`.
    """
    if network is None:
        return None
    name = network.name
    if not network.is_function and Path(name).is_relative_to(Path.home()):
        name = str("~" / Path(name).relative_to(Path.home()))
    return {"name": name, "fingerprint": network.fingerprint, "is_function": network.is_function}


def stored_network(path: Path, entry: Mapping[str, Any], embed: Any) -> Network:
    """Return the pretrained network that a model or search index was made with, or raise.

    `entry` is from that file's header, and gives the network's name and the fingerprint that it
    must match. `embed` is the user's embedding function or the network's new location, or None to
    use the recorded name. `path` names the model or index in error messages.
    """
    if embed is None and entry["is_function"]:
        kind = "Index" if path.is_dir() else "Model"
        raise AcousticRotError(
            f"{path}: the {kind.lower()} was trained with the function {entry['name']}, and needs "
            f"it again. In Python, open it with {kind}.load(path, embed=function)"
        )
    try:
        name = os.path.expanduser(entry["name"])  # noqa: PTH111 - it may be a hub's name
        return open_network(name if embed is None else embed, fingerprint=entry["fingerprint"])
    except AcousticRotError as error:
        raise AcousticRotError(
            f"{path}: the network that it was trained with cannot be used: {error}. If the network "
            "has moved, say with --embed where it is now"
        ) from error


def _check_layers(path: Path, network: Network, metrics: Mapping[str, Metric]) -> None:
    """Raise `AcousticRotError` unless a pretrained network gives the embeddings that a model needs.

    `metrics` holds the model's learned projections by kind of feature, and so shows which layers it
    uses and at what size. `path` names the model in the message.
    """
    for layer, name in enumerate(NETWORK_STREAMS):
        if name not in metrics:
            continue
        size = len(metrics[name].centre)
        if layer >= network.layers or not network.has_size(size):
            raise AcousticRotError(
                f"{path}: the model needs vectors of size {size} for {name}, which {network.name} "
                "does not give. The model or the network's config is damaged. Copy it again, or "
                "train again"
            )


def _read(path: Path) -> tuple[ModelParts, dict[str, Any] | None, dict[str, Any]]:
    """Return the model in a file, its header's entry for a pretrained network, and training notes.

    The entry is None if there is no network, and the network is not yet opened. Any fault becomes
    an `AcousticRotError`.
    """
    try:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
    except OSError as error:
        raise AcousticRotError(f"{path}: the file cannot be read: {error.strerror}") from error
    foreign = AcousticRotError(
        f"{path}: the file is not an acoustic-rot model. Make one with `acoustic-rot train`"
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
                    f"{path}: the model has format {header['version']}, from a newer acoustic-rot. "
                    f"This one reads up to format {VERSION}, so upgrade it"
                )
            header, arrays = upgrade(header, dict(stored))
            return _assemble(header, arrays), header["network"], header["info"]
    except Exception as error:  # zip, NumPy, JSON and our checks all raise different types.
        if isinstance(error, AcousticRotError) and str(error).startswith(str(path)):
            raise
        raise AcousticRotError(
            f"{path}: the model is damaged ({error}). Copy it again, or train it again"
        ) from error


def _assemble(header: Mapping[str, Any], arrays: Arrays) -> ModelParts:
    """Return the model that a file's JSON header and named arrays describe, or raise if they clash.

    They must be in the current format. Any pretrained network is not yet opened.
    """
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN")
    encoder = replace(stored_encoder(header), imputer=stored_imputer(arrays, header["bands"]))
    streams, count, chosen = encoder.streams, len(header["files"]), header["point"]
    lam, tau = float(chosen["lam"]), check_number("tau", chosen["tau"])
    point = GridPoint(chosen["regularizer"], lam, tau, chosen["C"])
    clips = Batch({name: _stored_stream(arrays, name, encoder, count) for name in streams})
    solver = Solver.of(point.regularizer, point.lam, header["method"])
    weights = {name: check_number("weight", header["weights"][name], zero=True) for name in streams}
    metrics = {name: _stored_metric(arrays, name, clips) for name in streams if STREAMS[name].cost}
    classes = np.array(header["classes"])
    counts, coefficients, intercepts = (arrays[name] for name in _SCORER_ARRAYS)
    prior = _stored_prior(arrays, len(classes), metrics)
    scorer = KernelScorer(classes, counts, coefficients, intercepts, prior)
    windows = _stored_windows(header["windows"]) if header["windows"] else None
    head = _multi_label_head(arrays, len(classes)) if windows else _single_label_head(arrays)
    _check_scorer(scorer, header["files"], header["labels"])
    _check_features(encoder, header["bands"], clips, metrics)
    return ModelParts(
        encoder,
        header["bands"],
        Classifier(point, Distance(solver, weights, metrics), clips, scorer, head),
        header["files"],
        header["labels"],
        Conditions(**header["conditions"]) if header["conditions"] else None,
        [None if entry is None else _stored_source(entry) for entry in header["sources"]],
        windows,
        Path(header["folder"]),
        {label: (float(low), float(high)) for label, (low, high) in header["class_bands"].items()},
        TrainingRecord.from_json(header["training"]) if header["training"] else None,
    )


def stored_encoder(header: Mapping[str, Any]) -> CombinedEncoder:
    """Return the feature extractor that the JSON header of a model or search index describes.

    It lacks its imputer of high bands and its pretrained network. The caller opens the network,
    once all else is known to be valid.
    """
    features = header["features"] | {"floor_db": float(header["features"]["floor_db"])}
    features["band"] = features["band"] and tuple(map(float, features["band"]))
    streams = {
        check_choice("stream", name, STREAMS): MixtureSettings(**settings)
        for name, settings in header["streams"].items()
    }
    network = header["network"] or {}
    kinds = {"name": str, "fingerprint": str, "is_function": bool}
    if network and not all(isinstance(network.get(key), kind) for key, kind in kinds.items()):
        raise ValueError("its network is malformed")
    if bool(network) == streams.keys().isdisjoint(SAMPLE_STREAMS):
        raise ValueError("its streams and its network disagree")
    focus = header["focus"] and check_number("focus", header["focus"])
    if (features["channel"] == "both") != (streams.keys() >= PAIR_STREAMS.keys()):
        raise ValueError("its streams and its channels disagree")
    mono = {name: tuple(map(float, mean)) for name, mean in header.get("stand_ins", {}).items()}
    settings, averaged = FeatureSettings(**features), tuple(header["averaged"])
    return CombinedEncoder(settings, streams, averaged, focus=focus, mono_defaults=mono)


def imputer_arrays(imputer: HighBandImputer | None) -> Arrays:
    """Return the named arrays in which a model or an index stores any imputer of high bands."""
    parts = vars(imputer) if imputer else {}
    return {f"treble.{key}": np.asarray(value) for key, value in parts.items()}


def stored_imputer(arrays: Arrays, bands: int) -> HighBandImputer | None:
    """Return the imputer of high mel bands among a model's or an index's arrays, or None if absent.

    Raise `ValueError` unless its spectra have `bands` mel bands.
    """
    if "treble.backgrounds" not in arrays:
        return None
    names = [f"treble.{each.name}" for each in fields(HighBandImputer)]
    backgrounds, ripple, *limits = (arrays[name] for name in names)
    if not (len(backgrounds) and backgrounds.shape[1:] == ripple.shape == (bands,)):
        raise ValueError("its backgrounds are malformed")
    return HighBandImputer(backgrounds, ripple, *map(float, limits))


def _stored_prior(arrays: Arrays, classes: int, metrics: Mapping[str, Metric]) -> NamePrior | None:
    """Return the prior from the classes' names in a model file's arrays, or None if it has none.

    Raise `ValueError` unless it has so many `classes`, and takes the embeddings that the model's
    `metrics` do.
    """
    if "names.vectors" not in arrays:
        return None
    vectors, centre, sharpness, weight, has_clips = (
        arrays[f"names.{n}"] for n in NamePrior._fields
    )
    size = len(metrics[EMBEDDING].centre)
    if (vectors.shape, centre.shape, has_clips.shape) != ((classes, size), (size,), (classes,)):
        raise ValueError("its vectors for the classes' names are malformed")
    return NamePrior(vectors, centre, float(sharpness), float(weight), has_clips.astype(bool))


def _stored_stream(arrays: Arrays, name: str, encoder: CombinedEncoder, count: int) -> StreamValues:
    """Return the features of kind `name` of `count` training clips, from a model file's arrays.

    All kinds are stored as mixtures. They are converted back to the form that `encoder` extracts: a
    mixture, one vector or a sequence of vectors for each clip. Malformed arrays raise `ValueError`.
    """
    sizes, weights, means = (arrays[f"{name}.{part}"] for part in ("sizes", "weights", "means"))
    variances = np.empty((len(means), 0)) if STREAMS[name].cost else arrays[f"{name}.variances"]
    if len(sizes) != count or (sizes < 1).any():
        raise ValueError("its lists of clips disagree")
    if means.ndim != 2 or not sizes.sum() == len(weights) == len(means) == len(variances):
        raise ValueError("its lists of components disagree")
    if not STREAMS[name].cost and (variances.shape != means.shape or variances.min() <= 0):
        raise ValueError("its mixtures' variances are malformed")
    mixtures = Mixtures(sizes, weights, means, variances)
    sums = np.add.reduceat(weights, mixtures.starts)
    if (weights < 0).any() or not np.allclose(sums, 1, atol=1e-4):
        raise ValueError("its mixtures' weights do not sum to 1")
    if (kind := encoder.kind(name)) is Mixtures:
        return mixtures
    if kind is Phases and (sizes != encoder.streams[name].components).any():
        raise ValueError(f"its lists of components for {name} disagree")
    points = means.reshape(count, sizes[0], -1) if kind is Phases else mixtures.means()
    return kind.of_points(points)


def _stored_metric(arrays: Arrays, name: str, clips: Batch) -> Metric:
    """Return the learned projection for the kind of feature `name`, from a model file's arrays.

    Raise `ValueError` unless its output has the dimension of the stored training `clips`.
    """
    metric = Metric(*(arrays[f"{name}.{part}"] for part in ("centre", "projection", "scale")))
    size, kept = metric.centre.size, clips.streams[name].points.shape[-1]
    shapes = metric.centre.shape, metric.scale.shape, metric.projection.shape
    if shapes != ((size,), (size,), (size, kept)) or not kept or metric.scale.min() <= 0:
        raise ValueError(f"its ground cost for {name} is malformed")
    return metric


def _check_features(
    encoder: CombinedEncoder, bands: int, clips: Batch, metrics: Mapping[str, Metric]
) -> None:
    """Raise `ValueError` unless a model's arrays have the dimensions that its `encoder` extracts.

    The arrays are the training `clips` and the learned `metrics`, for each kind of feature. The
    true dimensions are found by encoding a second of random spectrogram with `bands` mel bands.
    """
    log_mel = np.random.default_rng(0).normal(size=(FRAMES_PER_SECOND, bands))
    analysis = Analysis(log_mel, encoder.features.kind)
    for name in encoder.streams.keys() - SAMPLE_STREAMS:
        own, settings = SPECTROGRAM_STREAMS[name], encoder.streams[name]
        made = own.fit(analysis, settings).means if own.stream.is_ordered else own.extract(analysis)
        stored = metrics[name].centre if name in metrics else clips.streams[name].points
        if len(encoder.mono_defaults.get(name, made[0])) != made.shape[-1]:
            raise ValueError(f"its default {name} for mono sound is malformed")
        if stored.shape[-1] != made.shape[-1]:
            raise ValueError(f"it has {stored.shape[-1]} features for {name}, not {made.shape[-1]}")


def _source_entry(source: Source) -> list[Any]:
    """Return where a training clip is from, as [path, interval, excluded intervals, channel].

    This is the form in a model file's header. The intervals are in seconds.
    """
    return [Path(str(source.origin)).as_posix(), source.span, source.excluded, source.channel]


def _stored_source(entry: list[Any]) -> Source:
    """Return a clip's `Source` from a stored [path, interval, excluded intervals, channel]."""
    path, span, excluded, channel = entry
    span = span and (span[0], span[1])
    return Source(Path(path), span, tuple(map(tuple, excluded)), False, channel)


def _single_label_head(arrays: Arrays) -> Head:
    """Return a single-label model's map from scores to probabilities, from its file's arrays.

    If they hold no calibration, the result gives labels but no probabilities.
    """
    if "calibration.sharpness" not in arrays:
        return SingleLabelHead()
    sharpness, bend, *lists = (arrays[f"calibration.{name}"] for name in SoftmaxCalibration._fields)
    centres, spreads, likenesses = lists
    has_shapes = centres.shape == spreads.shape == (3,) and likenesses.ndim == 1 and len(likenesses)
    if not (has_shapes and min(sharpness, bend, spreads.min()) > 0):
        raise ValueError("its calibration is malformed")
    return SingleLabelHead(SoftmaxCalibration(float(sharpness), float(bend), *lists))


def _stored_windows(entry: Mapping[str, Any]) -> Windows:
    """Return the "length" and "hop", in seconds, of a multi-label model's windows, after checks.

    `entry` is from the model file's header.
    """
    return Windows(check_number("length", entry["length"]), check_number("hop", entry["hop"]))


def _multi_label_head(arrays: Arrays, classes: int) -> Head:
    """Return a multi-label model's map from scores to probabilities, from its file's arrays.

    It includes the detection thresholds. Raise `ValueError` unless it has `classes` classes.
    """
    slope, spread, context, *by_class, reach, limit = (
        arrays[f"presence.{name}"] for name in PresenceCalibration._fields
    )
    if min(slope, spread) <= 0 or any(values.shape != (classes,) for values in by_class):
        raise ValueError("its calibration is malformed")
    shared, limits = map(float, (slope, spread, context)), map(float, (reach, limit))
    return MultiLabelHead(PresenceCalibration._make([*shared, *by_class, *limits]))


def _check_scorer(scorer: KernelScorer, files: Sequence[str], labels: Sequence[str]) -> None:
    """Raise `ValueError` unless a classifier's coefficients, intercepts and classes agree in size.

    `files` and `labels` describe the stored training clips. They must be equally many, and at least
    as many as the support vectors.
    """
    support = scorer.coefficients.shape[1]
    if len(files) != len(labels) or len(files) < support:
        raise ValueError("its lists of clips disagree")
    if len(scorer.counts) and scorer.counts.sum() != support:
        raise ValueError("its support vectors and coefficients disagree")
    if not len(scorer.counts) and len(scorer.intercepts) != len(scorer.classes):
        raise ValueError("its classes and intercepts disagree")
    if not (support or scorer.prior):
        raise ValueError("it has neither support vectors nor names")
    decisions = replace(scorer, prior=None).decide(np.zeros((1, support)))
    if decisions.scores.shape != (1, len(scorer.classes)):
        raise ValueError("its classes and coefficients disagree")

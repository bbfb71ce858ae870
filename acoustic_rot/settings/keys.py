"""Every setting of a run, once: its default, how it is read, and its flag if it has one."""

import math
import tomllib
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.settings import PAPER_BANDS, FeatureSettings, MixtureSettings, speed_for
from acoustic_rot.files.encodings import UnknownEncodingError, read_text
from acoustic_rot.files.input_paths import resolved_path
from acoustic_rot.files.results import damage_named, read_results
from acoustic_rot.presets import PRESETS, default_grid, default_lam, read_preset
from acoustic_rot.settings import values
from acoustic_rot.transport.regularizers.names import METHODS
from acoustic_rot.util.checks import check_count, check_jobs, check_number, suggestion

CONFIG_VERSION = 1
_GRID = (0.1, 1.0, 10.0, 100.0)
_PLACES = ("jobs", "cache", "cache_limit", "scheduler")
# Those that say how a test set is read and scored. A saved model has fixed all the others.
EVALUATION_KEYS = (
    *("by", "report_audio", "unmarked", "segment", "layout", "label_column", "logmel"),
    *("skip_bad", "exclude_damaged", "encoding", "seed", *_PLACES),
)
_MOST_GRID_POINTS = 20_000
_PAPER_TAU = 10.0
_MOST_SINGLE_DB = 90
_MOST_LANDMARKS = 8192


class Key(NamedTuple):
    """Without `help` it has no flag, and without `metavar` its flag is a switch."""

    read: values.Reader
    metavar: str = ""
    help: str = ""
    type: type = str


def _key(default: Any, *key: Any) -> Any:
    return field(default=default, metadata={"key": Key(*key)})


def _switch(default: bool, help: str) -> Any:
    return _key(default, values.switch, "", help)


@dataclass(frozen=True, init=False)
class Settings:
    """The preset, then the file `config`, then the keyword arguments that are not None.

    `config` is TOML, or the results.json of a search.
    docs/settings.md explains each key.

    Example:
        >>> Settings(preset="paper", regularizer="bskl,hell", tau=10).tau
        (10.0,)
    """

    # fmt: off
    preset: str = _key("standard", values.word(PRESETS),
        "NAME", "standard (the default), paper, or best (the most accurate)")
    # Features and mixtures
    features: str = _key("rastamat", values.word(),
        "KIND", "whose MFCCs: rastamat (the default) or librosa")
    floor_db: float = _key(80.0, partial(check_number, infinite=True))
    logmel: str | None = _key(None, values.word(),
        "SCALE", "the scale of .npy mel spectrograms: log2, ln, log10, db or power")
    channel: str = _key("mid", values.word(),
        "NAME", "mid (the default), left, right, side, or both, which adds how two channels differ")
    bands: int = _key(PAPER_BANDS, check_count)
    band: tuple[float, float] | None = _key(None, values.band,
        "LOW-HIGH", "the frequencies to analyse, in Hz; they may be ultrasound or infrasound")
    streams: tuple[str, ...] = _key(("mfcc",), values.streams)
    averaged: tuple[str, ...] = _key((), values.any_streams)
    components: int = _key(16, check_count)
    prune: float = _key(0.01, partial(check_number, zero=True))
    shrinkage: float = _key(0.4, values.share)
    robust: bool = _key(False, values.switch)
    adaptive: bool = _key(False, values.switch)
    embed: str | Callable[[Any, Any], Any] | None = _key(None, values.network,
        "NAME_OR_FOLDER", "add a pretrained network, such as openai/whisper-base, to --preset best")
    seed: int = _key(0, partial(check_count, least=0), "N", "for all random draws (default 0)", int)
    # Distances and classifiers
    regularizer: tuple[str, ...] = _key(("hell",), values.regularizers,
        "A,B", "of emd, bskl, bis, fdlog, beta:B, lpqn:P, lpn:P, euc, hell (the default); or all")
    lam: Mapping[str, tuple[float, ...]] | tuple[float, ...] | None = _key(None, values.lams,
        "X,Y", "penalties λ; by default each regularizer's own")
    method: str = _key("auto", values.word(METHODS))
    tau: tuple[float, ...] = _key(_GRID, values.numbers, "X,Y", "kernel widths τ")
    C: tuple[float, ...] = _key(_GRID, values.numbers, "X,Y", "the SVM's soft-margin costs")
    loss: str = _key("hinge", values.word(("hinge", "squared")))
    class_weight: str | Mapping[str, float] = _key("none", values.class_weight,
        "KIND", "none (the default), or balanced: rare classes count as much")
    landmarks: int | None = _key(None, partial(check_count, least=2, most=_MOST_LANDMARKS),
        "N", "approximate the kernel with N clips, for large collections", int)
    baseline: bool = _switch(False, "also run the GMM baseline, and test against it")
    folds: int = _key(4, partial(check_count, least=2),
        "N", "how many folds to make if the data has none (default 4)", int)
    leave_out: str | None = _key(None, values.text,
        "COLUMN", "make a fold of each device, city or value of this column")
    by: tuple[str, ...] = _key((), values.columns,
        "COLUMN", "also score each city, or each value of this column; may be repeated")
    nested: bool = _switch(False,
        "choose λ, τ and C within each fold's training clips (the default, except under paper)")
    report_audio: bool = _switch(True,
        "put excerpts of the worst mistakes in the report (the default)")
    # Reading the data
    multi_label: bool = _switch(False,
        "clips hold any number of classes, and marks say when; starts from --preset best")
    unmarked: str = _key("background", values.word(("background", "ignore")),
        "KIND", "under --multi-label, unmarked time is background (the default), or to ignore")
    layout: str | None = _key(None, values.word(),
        "NAME", "read DATA as folders, manifest, dcase or annotations, or as one tool's files")
    label_column: str | None = _key(None, values.text,
        "NAME", "the column that holds the labels; its number if there is no header")
    split: int | None = _key(None, values.percent,
        "PERCENT", "DCASE 2024's training split: 5, 10, 25, 50 or 100 (the default)")
    segment: float | None = _key(None, check_number,
        "SECONDS", "cut clips into pieces of this length; under --multi-label, windows", float)
    skip_bad: bool = _switch(False, "leave out unusable files, and record which")
    exclude_damaged: bool = _switch(False, "leave out the spans in the dataset's error.txt")
    encoding: str | None = _key(None, values.word(),
        "NAME", "the code page of lists that are not Unicode, such as cp1252")
    # Where the work is done; none of these changes a result
    jobs: int = _key(-1, check_jobs, "N", "threads (default -1, all cores)", int)
    cache: Path | None = _key(None, values.path,
        "DIR", "where mixtures and distances are kept", Path)
    cache_limit: float = _key(5.0, partial(check_number, zero=True, infinite=True),
        "GB", "the size that the cache is cut back to (default 5)", float)
    scheduler: str | None = _key(None, values.word(),
        "ADDRESS", "compute mixtures and distances on this Dask cluster")
    # fmt: on

    # Which keys the user gave, and from which file
    _given: ClassVar[frozenset[str]] = frozenset()
    _config: ClassVar[Path | None] = None

    def __init__(self, config: str | PathLike[str] | None = None, /, **overrides: Any) -> None:
        if not isinstance(config, str | PathLike | None):
            raise AcousticRotError(
                f"Settings: takes the path of a config file, not a {type(config).__name__}; give "
                "keys as keyword arguments, as in Settings(**mapping)"
            )
        given = _read_config(Path(config)) if config is not None else {}
        given |= _known_keys({key: value for key, value in overrides.items() if value is not None})
        preset = KEYS["preset"].read("preset", given.get("preset", _usual_preset(given)))
        object.__setattr__(self, "preset", preset)
        for name, value in (_known_keys(read_preset(preset)) | given).items():
            object.__setattr__(self, name, KEYS[name].read(name, value))
        if self.multi_label:
            if self.loss == "hinge" and "loss" in given:
                raise AcousticRotError('loss: must be "squared" under multi_label')
            object.__setattr__(self, "loss", "squared")
        features, _ = feature_settings(self), mixture_settings(self)  # these check their parts
        if self.segment and self.segment < features.shortest_window - 1e-9:
            raise AcousticRotError(
                f"segment: must be at least {features.shortest_window:.3g} seconds"
            )
        object.__setattr__(self, "_given", frozenset(given))
        object.__setattr__(self, "_config", None if config is None else Path(config).absolute())
        if (points := point_count(self)) > _MOST_GRID_POINTS:
            raise AcousticRotError(
                f"lam, tau and C: the grid has {points:,} points, and the limit is "
                f"{_MOST_GRID_POINTS:,}. Search a coarse grid, then a finer one near its best"
            )


KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(Settings)}


# What the package derives from settings. As methods, these would be part of the public interface.


def lam_grid(settings: Settings, regularizer: str) -> tuple[float, ...]:
    given = settings.lam.get(regularizer) if isinstance(settings.lam, Mapping) else settings.lam
    return given if given and regularizer != "emd" else default_grid(regularizer)


def lam_count(settings: Settings) -> int:
    return sum(len(lam_grid(settings, regularizer)) for regularizer in settings.regularizer)


def point_count(settings: Settings) -> int:
    """How many points of λ, τ and C there are to choose from."""
    return lam_count(settings) * len(settings.tau) * len(settings.C)


def columns_to_score_by(settings: Settings) -> tuple[str, ...]:
    """Return the setting `by`, or raise if there is no accuracy to break down."""
    if settings.by and settings.multi_label:
        raise AcousticRotError("by: breaks down accuracy, which needs one label a clip")
    return settings.by


def with_papers_choices(settings: Settings) -> Settings:
    """Where λ or τ is only the preset's grid, the value that the paper chose."""
    preset, name = Settings(preset=settings.preset), settings.regularizer[0]
    if len(lams := lam_grid(settings, name)) > 1 and lams == lam_grid(preset, name):
        settings = changed(settings, lam=(default_lam(name),))
    if len(settings.tau) > 1 and settings.tau == preset.tau:
        settings = changed(settings, tau=(_PAPER_TAU,))
    return settings


def changed(settings: Settings, **changes: Any) -> Settings:
    """With values that the package chose, and that need no checking."""
    settings = copy(settings)
    for name, value in changes.items():
        object.__setattr__(settings, name, value)
    return settings


def feature_settings(settings: Settings) -> FeatureSettings:
    is_steady = settings.adaptive and settings.multi_label  # for whole clips, imitations do better
    return FeatureSettings(
        settings.features,
        settings.floor_db,
        settings.logmel,
        settings.channel,
        settings.bands,
        band=settings.band,
        speed=speed_for(settings.band, settings.segment) if settings.band else 1.0,
        centred=is_steady,
        levelled=is_steady,
        single=settings.adaptive and settings.floor_db <= _MOST_SINGLE_DB,
    )


def mixture_settings(settings: Settings) -> MixtureSettings:
    return MixtureSettings(settings.components, settings.prune, settings.seed)


def recorded_settings(settings: Settings) -> dict[str, Any]:
    """Those that can change a result, for a stored file."""
    recorded = {key: getattr(settings, key) for key in KEYS if key not in _PLACES}
    if callable(settings.embed):
        recorded["embed"] = getattr(settings.embed, "__qualname__", type(settings.embed).__name__)
    return recorded


def departures(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """The preset of some recorded settings, and those that it does not give today.

    A release that lacked a key worked as that key's plain default does.
    """
    usual, found = Settings(preset=recorded["preset"]), {"preset": recorded["preset"]}
    defaults = {each.name: each.default for each in fields(Settings) if each.name not in _PLACES}
    for key, value in (defaults | _known_keys(recorded)).items():
        value = math.inf if key == "floor_db" and value == "inf" else value
        if value is not None and (value := KEYS[key].read(key, value)) != getattr(usual, key):
            found[key] = value
    return found


def is_given(settings: Settings, key: str) -> bool:
    """Whether the user set it, and not the preset."""
    return key in settings._given


def config_path(settings: Settings) -> Path | None:
    return settings._config


def is_results(config: Path) -> bool:
    return config.suffix.lower() == ".json"


def checked_settings(given: object, *, from_best: bool = False) -> Settings:
    """Unless the user named a preset, it is the standard one, or `best` if `from_best`."""
    settings = Settings() if given is None else given
    if isinstance(settings, Settings):
        if not from_best or is_given(settings, "preset"):
            return settings
        own = {key: getattr(settings, key) for key in settings._given}
        return changed(
            Settings(preset="best"), **own, _given=settings._given, _config=settings._config
        )
    example = "Settings(**that)" if isinstance(given, Mapping) else 'Settings(preset="best")'
    raise AcousticRotError(
        f"settings: must be a Settings, as in {example}, not a {type(given).__name__}"
    )


def _usual_preset(given: Mapping[str, Any]) -> str:
    is_binaural = str(given.get("channel")).strip().lower() == "both"
    return "best" if given.get("multi_label") or given.get("embed") or is_binaural else "standard"


def _read_config(path: Path) -> dict[str, Any]:
    if is_results(path):
        results = read_results(path)
        with damage_named(path):
            given = {"multi_label": False} | departures(results["settings"])
            for folder in (results.get("inputs") or {}).get("embed", ()):
                given["embed"] = resolved_path(folder, path)
            return given
    try:
        try:
            table = tomllib.loads(read_text(path))
        except UnknownEncodingError as error:
            table = tomllib.loads(read_text(path, "latin-1"))
            if not repr(table).isascii():  # in comments, the code page does not matter
                raise AcousticRotError(f"{path}: is not UTF-8; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise AcousticRotError(
            f"{path}: is not valid TOML: {error}. Write one `key = value` a line, text in straight "
            "quotes, and Windows paths in single quotes."
        ) from error
    try:
        given = _known_keys(table)
        Settings(**given)  # so that a bad value is blamed on the file
    except AcousticRotError as error:
        raise AcousticRotError(f"{path}: {error}") from error
    if "cache" in given:
        given["cache"] = path.parent / Path(given["cache"].replace("\\", "/")).expanduser()
    if "embed" in given and (folder := path.parent / given["embed"]).is_dir():
        given["embed"] = folder
    return given


def _known_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    names = {name.lower(): name for name in [*KEYS, "version"]}
    given = {}
    for key, value in table.items():
        if (name := names.get(key.strip().lower().replace("-", "_"))) is None:
            advice = suggestion("lam" if key.lower() == "lambda" else key, KEYS)
            raise AcousticRotError(f"unknown key {key!r}; {advice}")
        given[name] = value
    if check_count("version", version := given.pop("version", 1)) > CONFIG_VERSION:
        raise AcousticRotError(f"version: {version} is for a newer acoustic-rot; upgrade it")
    return given

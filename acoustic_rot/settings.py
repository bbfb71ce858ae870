"""Every setting of a run. A flag overrides the config file, which overrides the preset."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.settings import PAPER_BANDS, SHORTEST_WINDOW, FeatureSettings
from acoustic_rot.files.encodings import UnknownEncodingError, read_text
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.presets import PRESETS, read_preset
from acoustic_rot.presets.lam_grids import ALL, default_grid, default_lam
from acoustic_rot.runtime.cache import DEFAULT_LIMIT
from acoustic_rot.transport.regularizers.names import METHODS, parse_name
from acoustic_rot.util.checks import check_choice, check_count, check_number, suggestion

Item = TypeVar("Item")

CONFIG_VERSION = 1
DEFAULT_GRID = (0.1, 1.0, 10.0, 100.0)
_PLACES = ("jobs", "cache", "cache_limit", "scheduler")
_MOST_GRID_POINTS = 20_000
_PAPER_TAU = 10.0
_MOST_LANDMARKS = 8192


@dataclass(frozen=True, init=False)
class Settings:
    """The preset, then the TOML file `config`, then the keyword arguments that are not None.

    docs/settings.md explains each key.

    Example:
        >>> Settings(preset="paper", regularizer="bskl,hell", tau=10).tau
        (10.0,)
    """

    preset: str = "standard"
    # Features and mixtures
    features: str = "rastamat"
    floor_db: float = 80.0
    logmel: str | None = None
    channel: str = "mid"
    bands: int = PAPER_BANDS
    streams: tuple[str, ...] = ("mfcc",)
    components: int = 16
    prune: float = 0.01
    shrinkage: float = 0.4
    robust: bool = False
    seed: int = 0
    # Distances and classifiers
    regularizer: tuple[str, ...] = ("hell",)
    lam: Mapping[str, tuple[float, ...]] | tuple[float, ...] | None = None
    method: str = "auto"
    tau: tuple[float, ...] = DEFAULT_GRID
    C: tuple[float, ...] = DEFAULT_GRID
    loss: str = "hinge"
    class_weight: str = "none"
    landmarks: int | None = None
    baseline: bool = False
    folds: int = 4
    nested: bool = False
    report_audio: bool = True
    # Reading the data
    segment: float | None = None
    skip_bad: bool = False
    exclude_damaged: bool = False
    encoding: str | None = None
    # Where the work is done; none of these changes a result
    jobs: int = -1
    cache: Path | None = None
    cache_limit: float = DEFAULT_LIMIT
    scheduler: str | None = None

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
        preset = _word(PRESETS)("preset", given.get("preset", "standard"))
        for name, value in (_known_keys(read_preset(preset)) | given).items():
            object.__setattr__(self, name, _READERS[name](name, value))
        _ = feature_settings(self), mixture_settings(self)  # these check their parts
        object.__setattr__(self, "_given", frozenset(given))
        object.__setattr__(self, "_config", None if config is None else Path(config).absolute())
        if (points := point_count(self)) > _MOST_GRID_POINTS:
            raise AcousticRotError(
                f"lam, tau and C: the grid has {points:,} points, and the limit is "
                f"{_MOST_GRID_POINTS:,}. Search a coarse grid, then a finer one near its best"
            )


# What the package derives from settings. As methods, these would be part of the public interface.


def lam_grid(settings: Settings, regularizer: str) -> tuple[float, ...]:
    given = settings.lam.get(regularizer) if isinstance(settings.lam, Mapping) else settings.lam
    return given if given and regularizer != "emd" else default_grid(regularizer)


def lam_count(settings: Settings) -> int:
    return sum(len(lam_grid(settings, regularizer)) for regularizer in settings.regularizer)


def point_count(settings: Settings) -> int:
    """How many points of λ, τ and C there are to choose from."""
    return lam_count(settings) * len(settings.tau) * len(settings.C)


def with_papers_choices(settings: Settings) -> Settings:
    """Where λ or τ is only the preset's grid, the value that the paper chose."""
    preset, name, fixed = Settings(preset=settings.preset), settings.regularizer[0], copy(settings)
    if len(lams := lam_grid(settings, name)) > 1 and lams == lam_grid(preset, name):
        object.__setattr__(fixed, "lam", (default_lam(name),))
    if len(settings.tau) > 1 and settings.tau == preset.tau:
        object.__setattr__(fixed, "tau", (_PAPER_TAU,))
    return fixed


def feature_settings(settings: Settings) -> FeatureSettings:
    return FeatureSettings(
        settings.features, settings.floor_db, settings.logmel, settings.channel, settings.bands
    )


def mixture_settings(settings: Settings) -> MixtureSettings:
    return MixtureSettings(settings.components, settings.prune, settings.seed)


def recorded_settings(settings: Settings) -> dict[str, Any]:
    """Those that can change a result, for a stored file."""
    return {key: value for key, value in asdict(settings).items() if key not in _PLACES}


def is_given(settings: Settings, key: str) -> bool:
    """Whether the user set it, and not the preset."""
    return key in settings._given


def config_path(settings: Settings) -> Path | None:
    return settings._config


def checked_settings(given: object) -> Settings:
    """The default is the standard preset."""
    if given is None or isinstance(given, Settings):
        return given or Settings()
    example = "Settings(**that)" if isinstance(given, Mapping) else 'Settings(preset="best")'
    raise AcousticRotError(
        f"settings: must be a Settings, as in {example}, not a {type(given).__name__}"
    )


def _read_config(path: Path) -> dict[str, Any]:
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
    return given


def _known_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    names = {name.lower(): name for name in [*_READERS, "version"]}
    given = {}
    for key, value in table.items():
        if (name := names.get(key.strip().lower().replace("-", "_"))) is None:
            advice = suggestion("lam" if key.lower() == "lambda" else key, _READERS)
            raise AcousticRotError(f"unknown key {key!r}; {advice}")
        given[name] = value
    if check_count("version", version := given.pop("version", 1)) > CONFIG_VERSION:
        raise AcousticRotError(f"version: {version} is for a newer acoustic-rot; upgrade it")
    return given


def _word(choices: Sequence[str] | None = None) -> Callable[[str, Any], str]:
    def read(name: str, value: Any) -> str:
        if not isinstance(value, str):
            raise AcousticRotError(f"{name}: must be text, not {value!r}")
        word = value.strip().lower()
        return word if choices is None else check_choice(name, word, choices)

    return read


def _several(name: str, value: Any, read: Callable[[str, Any], Item]) -> tuple[Item, ...]:
    """One value, a list, or text with commas."""
    if isinstance(value, str):
        value = value.split(",")
    items = (
        list(value) if hasattr(value, "__iter__") and not isinstance(value, Mapping) else [value]
    )
    if not items:
        raise AcousticRotError(f"{name}: needs at least one value")
    return tuple(dict.fromkeys(read(name, item) for item in items))


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    def read(name: str, item: Any) -> float:
        try:
            item = float(item) if isinstance(item, str) else item
        except ValueError:
            raise AcousticRotError(f"{name}: {item!r} is not a number") from None
        return check_number(name, item, zero=name == "lam", infinite=name == "lam")

    return tuple(sorted(_several(name, value, read)))


def _lams(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(parse_name(key)): _numbers(name, grid) for key, grid in value.items()}
    return _numbers(name, value)


def _regularizers(name: str, value: Any) -> tuple[str, ...]:
    words = _several(name, value, _word())
    names = (str(parse_name(each)) for word in words for each in (ALL if word == "all" else [word]))
    return tuple(dict.fromkeys(names))


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise AcousticRotError(f"{name}: must be true or false, not {value!r}")
    return value


def _share(name: str, value: Any) -> float:
    if (share := check_number(name, value)) > 1:
        raise AcousticRotError(f"{name}: must be above 0 and at most 1, not {value}")
    return share


def _segment(name: str, value: Any) -> float:
    if (seconds := check_number(name, value)) < SHORTEST_WINDOW:
        raise AcousticRotError(f"{name}: must be at least {SHORTEST_WINDOW} seconds")
    return seconds


def _jobs(name: str, value: Any) -> int:
    if check_count(name, value, least=-1, most=1024) == 0:
        raise AcousticRotError(f"{name}: must be a number of threads, or -1 for all cores")
    return int(value)


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise AcousticRotError(f"{name}: must be a path, not {value!r}")
    return Path(value).expanduser()


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "preset": _word(PRESETS),
    "features": _word(),
    "floor_db": lambda name, value: check_number(name, value, infinite=True),
    "logmel": _word(),
    "channel": _word(),
    "bands": check_count,
    "streams": lambda name, value: _several(name, value, _word(list(STREAMS))),
    "components": check_count,
    "prune": lambda name, value: check_number(name, value, zero=True),
    "shrinkage": _share,
    "robust": _switch,
    "seed": lambda name, value: check_count(name, value, least=0),
    "regularizer": _regularizers,
    "lam": _lams,
    "method": _word(METHODS),
    "tau": _numbers,
    "C": _numbers,
    "loss": _word(("hinge", "squared")),
    "class_weight": _word(("none", "balanced")),
    "landmarks": lambda name, value: check_count(name, value, least=2, most=_MOST_LANDMARKS),
    "baseline": _switch,
    "folds": lambda name, value: check_count(name, value, least=2),
    "nested": _switch,
    "report_audio": _switch,
    "segment": _segment,
    "skip_bad": _switch,
    "exclude_damaged": _switch,
    "encoding": _word(),
    "jobs": _jobs,
    "cache": _path,
    "cache_limit": lambda name, value: check_number(name, value, zero=True, infinite=True),
    "scheduler": _word(),
}

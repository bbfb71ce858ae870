"""The `Settings` class, and what the package derives from it.

Each setting is declared once, as a field that holds its default, its reader and its command-line
flag, if it has one.
"""

import math
import tomllib
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from acoustic_rot.errors import AcousticRotError, inform
from acoustic_rot.features.settings import PAPER_BANDS, FeatureSettings, MixtureSettings, speed_for
from acoustic_rot.files.encodings import read_text
from acoustic_rot.files.input_paths import resolved_path
from acoustic_rot.files.results import read_results, reporting_damage
from acoustic_rot.presets import PRESETS, default_grid, default_lam, read_preset
from acoustic_rot.settings import values
from acoustic_rot.transport.regularizers.names import METHODS
from acoustic_rot.util.checks import check_count, check_jobs, check_number, suggestion

# The newest version of the config format that can be read.
CONFIG_VERSION = 1
# The values of τ, and of C, that are searched by default.
_GRID = (0.1, 1.0, 10.0, 100.0)
# These settings say where the work is done, and change no result.
_RUN_KEYS = ("jobs", "cache", "cache_limit", "scheduler")
# The settings that say how a test set is read and scored. A saved model has fixed all the others.
EVALUATION_KEYS = (
    *("by", "report_audio", "unmarked", "segment", "layout", "label_column", "logmel"),
    *("skip_bad", "exclude_damaged", "encoding", "seed", *_RUN_KEYS),
)
# The most combinations of λ, τ and C that a search may have.
_MOST_GRID_POINTS = 20_000
# The kernel width that `with_papers_choices` takes in place of a grid.
_PAPER_TAU = 10.0
# The deepest floor, in dB below the peak, that hides the noise of a single-precision FFT.
_MOST_SINGLE_DB = 90
# The most clips with which the kernel may be approximated.
_MOST_LANDMARKS = 8192


class Key(NamedTuple):
    """How a setting is read, and how it appears on the command line.

    Attributes
    ----------
    read
        The function that parses and checks a value; see `values`.
    metavar
        The placeholder for the flag's value in `--help`. If it is empty, the flag is a switch.
    help
        The flag's help text. If it is empty, the setting has no flag.
    type
        The type to which argparse converts the flag's value.
    repeatable
        Whether the flag may be repeated, each time adding comma-separated values to a list.
    """

    read: values.Reader
    metavar: str = ""
    help: str = ""
    type: type = str
    repeatable: bool = False


def _key(default: Any, *key: Any, **named: Any) -> Any:
    """Return a dataclass field that declares one setting, with this `default`.

    The other arguments make the `Key` in its metadata: the function that parses a value, and then
    the placeholder, help text and type of any command-line flag, and whether it may be repeated.
    """
    return field(default=default, metadata={"key": Key(*key, **named)})


def _switch(default: bool, help: str) -> Any:
    """Return a dataclass field that declares a Boolean setting, with `help` for its flag."""
    return _key(default, values.switch, "", help)


@dataclass(frozen=True, init=False)
class Settings:
    """The checked, immutable settings of a run.

    Values come from the preset, then from the file `config`, then from the keyword arguments, each
    overriding the one before. Every setting can be read back as an attribute of the same name.

    The defaults below are those of the preset "standard". docs/settings.md has those of the other
    presets, and links to fuller explanations. A setting that takes a list also takes a single
    value, or text with commas.

    Parameters
    ----------
    config : str or path-like, optional
        A TOML file of settings, or the results.json of a search. It is positional only.
    **overrides
        Any of the settings below. A value of None counts as not given.

    Other Parameters
    ----------------
    preset : {"standard", "paper", "best", "pretrained"}, default "standard"
        The system to start from. The default is "best" with `multi_label`, `embed` or
        `channel="both"`.
    features : {"rastamat", "librosa"}, default "rastamat"
        The MFCC implementation to follow.
    floor_db : float, default 80
        The floor of the log-mel spectrogram, in dB below the clip's peak. Infinity means no floor.
    logmel : {"log2", "ln", "log10", "db", "power"}, optional
        The scale of the values in `.npy` mel spectrograms. Such files cannot be read without it.
    channel : {"mid", "left", "right", "side", "both"}, default "mid"
        The signal to analyse. "mid" is the mean of the channels, "side" is half the difference of
        the first two, and "both" adds stereo features to "mid".
    bands : int, default 40
        The number of mel bands, from 20 to 256.
    band : (float, float) or str, optional
        The lowest and highest frequency to analyse, in Hz, as in (1000, 10000) or "20k-120k". By
        default, all up to 22,050 Hz are analysed.
    streams : list of str, default "mfcc"
        The streams, or kinds of feature, that are extracted from each clip.
    averaged : list of str, default ()
        The streams that are compared by their means, without optimal transport.
    components : int, default 16
        The number of mixture components for each clip and stream, up to 256.
    prune : float, default 0.01
        An MFCC component is kept only if its weight and variances exceed this.
    shrinkage : float, default 0.4
        The shrinkage of the within-class scatter in a learned ground cost, from near 0 (full
        whitening) to 1 (none).
    robust : bool, default False
        Whether to augment the training clips with simulated recorders, rooms and backgrounds.
    adaptive : bool, default False
        Whether to learn the weights of streams and augmented clips, and to look for the sound
        within long clips. Under `multi_label`, gain and DC offset are ignored too.
    embed : str, path-like or callable, optional
        A pretrained network whose embeddings are added as streams: a name, a folder or a function.
        Under the preset "pretrained", it is the name or folder of the CLAP network.
    seed : int, default 0
        The seed of all random draws.
    regularizer : list of str, default "hell"
        The regularizers of the transport problem to try, such as "bskl" or "lpn:1.5", or "all".
    lam : list of float, or dict of such lists by regularizer, optional
        The penalties λ to try, from 0 to infinity. By default each regularizer has its own four.
    method : str, default "auto"
        The transport solver. The paper's is "alternating".
    tau : list of float, default (0.1, 1, 10, 100)
        The kernel widths τ to try.
    C : list of float, default (0.1, 1, 10, 100)
        The SVM's soft-margin costs to try.
    loss : {"hinge", "squared"}, default "hinge"
        The classifier: LIBSVM's SVM, or kernel ridge regression (a least-squares SVM).
        `multi_label` always uses "squared".
    class_weight : {"none", "balanced"} or dict, default "none"
        The weights of the classes. "balanced" weights each class inversely to its size.
    landmarks : int, optional
        The number of clips, from 2 to 8192, with which to approximate the kernel (the Nyström
        method). By default the kernel is exact, unless it would not fit.
    baseline : bool, default False
        Whether a search also runs the GMM baseline.
    folds : int, default 4
        The number of cross-validation folds to make where the data has none.
    leave_out : str, optional
        A column, such as the device or city, each of whose values is held out in turn.
    by : list of str, default ()
        Columns for each of whose values accuracy is also reported.
    nested : bool, default True
        Whether a search chooses λ, τ and C by nested cross-validation.
    report_audio : bool, default True
        Whether the report includes excerpts of the worst mistakes.
    multi_label : bool, default False
        Whether a clip may hold any number of classes, as in event detection.
    unmarked : {"background", "ignore"}, default "background"
        How to treat time that has no annotation, under `multi_label`.
    layout : str, optional
        How to read the data, such as "folders" or "manifest". By default it is guessed.
    label_column : str, optional
        The column that holds the labels, or its number if there is no header. By default it is
        guessed.
    split : int, optional
        DCASE 2024's training split, in percent. By default it is the largest.
    segment : float, optional
        The length, in seconds, of the pieces into which clips are cut. Under `multi_label`, it is
        the window length.
    skip_bad : bool, default False
        Whether to leave out unusable files, instead of raising an error.
    exclude_damaged : bool, default False
        Whether to leave out the intervals that the dataset's error.txt lists.
    encoding : str, optional
        The encoding of label files and lists that are not Unicode, such as "cp1252".
    jobs : int, default -1
        The number of threads or processes. -1 means all cores, and -2 all but one.
    cache : str or path-like, optional
        The folder of the disk cache. By default it is in the user's cache folder.
    cache_limit : float, default 5
        The size, in GB, that the cache is cut back to.
    scheduler : str, optional
        The address of a Dask scheduler whose workers compute features and distances.

    Raises
    ------
    AcousticRotError
        If `config` cannot be read, a key is unknown, or a value is invalid.

    Examples
    --------
    >>> from acoustic_rot import Settings
    >>> settings = Settings(preset="paper", regularizer="bskl,hell", tau=10)
    >>> settings.regularizer, settings.tau
    (('bskl', 'hell'), (10.0,))
    >>> Settings(multi_label=True).preset
    'best'
    """

    # fmt: off
    preset: str = _key("standard", values.word(PRESETS),
        "NAME", "standard (the default), paper, best, or pretrained (best with a network)")
    # Features and mixtures
    features: str = _key("rastamat", values.word(),
        "KIND", "the MFCC implementation to follow: rastamat (the default) or librosa")
    floor_db: float = _key(80.0, partial(check_number, infinite=True))
    logmel: str | None = _key(None, values.word(),
        "SCALE", "the scale of .npy mel spectrograms: log2, ln, log10, db or power")
    channel: str = _key("mid", values.word(),
        "NAME", "mid (the default), left, right, side, or both, which adds stereo features to mid")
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
        "NAME_OR_FOLDER", "a pretrained network to add, such as openai/whisper-base, or its folder")
    seed: int = _key(0, partial(check_count, least=0), "N", "the random seed (default 0)", int)
    # Distances and classifiers
    regularizer: tuple[str, ...] = _key(("hell",), values.regularizers,
        "A,B", "any of emd, bskl, bis, fdlog, beta:B, lpqn:P, lpn:P, euc, hell (default); or all")
    lam: Mapping[str, tuple[float, ...]] | tuple[float, ...] | None = _key(None, values.lams,
        "X,Y", "the penalties λ to try; by default, each regularizer has its own grid")
    method: str = _key("auto", values.word(METHODS))
    tau: tuple[float, ...] = _key(_GRID, values.numbers, "X,Y", "the kernel widths τ to try")
    C: tuple[float, ...] = _key(_GRID, values.numbers, "X,Y", "the SVM's soft-margin costs")
    loss: str = _key("hinge", values.word(("hinge", "squared")))
    class_weight: str | Mapping[str, float] = _key("none", values.class_weight,
        "KIND", "none (the default), or balanced, which weights each class inversely to its size")
    landmarks: int | None = _key(None, partial(check_count, least=2, most=_MOST_LANDMARKS),
        "N", "approximate the kernel with N clips, for large collections", int)
    baseline: bool = _switch(False, "also run the GMM baseline, and compare with it")
    folds: int = _key(4, partial(check_count, least=2),
        "N", "how many folds to make if the data has none (default 4)", int)
    leave_out: str | None = _key(None, values.text,
        "COLUMN", "hold out each value of this column in turn, such as each device or city")
    by: tuple[str, ...] = _key((), values.columns,
        "COLUMN", "also report accuracy for each value of this column; may be repeated",
        repeatable=True)
    nested: bool = _switch(False,
        "choose λ, τ and C within each fold's training clips (the default, except under paper)")
    report_audio: bool = _switch(True,
        "put excerpts of the worst mistakes in the report (the default)")
    # Reading the data
    multi_label: bool = _switch(False,
        "allow any number of classes in a clip, and detect events; starts from --preset best")
    unmarked: str = _key("background", values.word(("background", "ignore")),
        "KIND", "under --multi-label, treat unannotated time as background (default), or ignore")
    layout: str | None = _key(None, values.word(),
        "NAME", "read DATA as folders, manifest, dcase or annotations, or as one tool's files")
    label_column: str | None = _key(None, values.text,
        "NAME", "the column that holds the labels, or its number if there is no header")
    split: int | None = _key(None, values.percent,
        "PERCENT", "DCASE 2024's training split: 5, 10, 25, 50 or 100 (the default)")
    segment: float | None = _key(None, check_number,
        "SECONDS", "cut clips into pieces this long; under --multi-label, the window length", float)
    skip_bad: bool = _switch(False, "leave out unusable files, and record which")
    exclude_damaged: bool = _switch(False, "leave out the intervals in the dataset's error.txt")
    encoding: str | None = _key(None, values.word(),
        "NAME", "the encoding of label files and lists that are not Unicode (default: a guess)")
    # Where the work is done; none of these changes a result
    jobs: int = _key(-1, check_jobs, "N", "parallel workers (default -1, all cores)", int)
    cache: Path | None = _key(None, values.path,
        "DIR", "the folder in which features and distances are cached", Path)
    cache_limit: float = _key(5.0, partial(check_number, zero=True, infinite=True),
        "GB", "the size that the cache is cut back to (default 5)", float)
    scheduler: str | None = _key(None, values.word(),
        "ADDRESS", "compute features and distances on this Dask cluster")
    # fmt: on

    # Each instance records which keys the user gave, the config file if there was one, and that
    # file's content if it is a results.json, which a repeat needs again.
    _given: ClassVar[frozenset[str]] = frozenset()
    _config: ClassVar[Path | None] = None
    _results: ClassVar[dict[str, Any] | None] = None

    def __init__(self, config: str | PathLike[str] | None = None, /, **overrides: Any) -> None:
        if not isinstance(config, str | PathLike | None):
            raise AcousticRotError(
                f"Settings: give the path of a config file, not a {type(config).__name__}. "
                "Pass keys as keyword arguments, as in Settings(**mapping)"
            )
        given, results = _read_config(Path(config)) if config is not None else ({}, None)
        object.__setattr__(self, "_results", results)
        given |= _known_keys({key: value for key, value in overrides.items() if value is not None})
        preset = KEYS["preset"].read("preset", given.get("preset", _default_preset(given)))
        object.__setattr__(self, "preset", preset)
        for name, value in (_known_keys(read_preset(preset)) | given).items():
            object.__setattr__(self, name, KEYS[name].read(name, value))
        if self.multi_label:
            if self.loss == "hinge" and "loss" in given:
                raise AcousticRotError('loss: the value must be "squared" under multi_label')
            object.__setattr__(self, "loss", "squared")
        if uses_clap(self) and not self.embed:
            object.__setattr__(self, "embed", read_preset("pretrained")["embed"])
        features, _ = feature_settings(self), mixture_settings(self)  # These check values.
        if self.segment and self.segment < features.shortest_window - 1e-9:
            shortest = f"{features.shortest_window:.3g} seconds"
            raise AcousticRotError(f"segment: the value must be at least {shortest}")
        object.__setattr__(self, "_given", frozenset(given))
        object.__setattr__(self, "_config", None if config is None else Path(config).absolute())
        if (points := point_count(self)) > _MOST_GRID_POINTS:
            raise AcousticRotError(
                f"lam, tau and C: the grid has {points:,} points, and the limit is "
                f"{_MOST_GRID_POINTS:,}. Search a coarse grid, then a finer one near its best"
            )


# Each setting's `Key`, by name.
KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(Settings)}


# The following are functions because, as methods, they would be part of the public interface.


def lam_grid(settings: Settings, regularizer: str) -> tuple[float, ...]:
    """Return the regularization strengths λ to try for an optimal-transport regularizer.

    They are those in `settings` or else its default grid. For the unregularized "emd", λ is only 0.
    """
    given = settings.lam.get(regularizer) if isinstance(settings.lam, Mapping) else settings.lam
    return given if given and regularizer != "emd" else default_grid(regularizer)


def lam_count(settings: Settings) -> int:
    """Return how many pairs of a transport regularizer and its strength λ are to be tried."""
    return sum(len(lam_grid(settings, regularizer)) for regularizer in settings.regularizer)


def point_count(settings: Settings) -> int:
    """Return how many combinations of hyperparameters the settings ask a grid search to try.

    They combine a transport regularizer, its strength λ, the kernel width τ and the SVM's cost C.
    """
    return lam_count(settings) * len(settings.tau) * len(settings.C)


def uses_clap(settings: Settings) -> bool:
    """Return whether any stream is one of CLAP's, as under the preset "pretrained"."""
    return any(name.startswith("clap_") for name in settings.streams)


def columns_to_score_by(settings: Settings) -> tuple[str, ...]:
    """Return the names of the metadata columns, such as "device", by which to break down accuracy.

    This is the setting `by`. Raise an error if it is set for multi-label data, which has no
    accuracy.
    """
    if settings.by and settings.multi_label:
        raise AcousticRotError("by: this breaks down accuracy, so it needs single-label data")
    return settings.by


def with_papers_choices(settings: Settings) -> Settings:
    """Return the settings with one published value in place of each default grid of λ and τ.

    λ is the strength of the first transport regularizer, and τ the kernel width. The values follow
    Dessein, Papadakis and Rouas. Single values, and grids that differ from the preset's, are kept.
    """
    preset, name = Settings(preset=settings.preset), settings.regularizer[0]
    if len(lams := lam_grid(settings, name)) > 1 and lams == lam_grid(preset, name):
        settings = changed(settings, lam=(default_lam(name),))
    if len(settings.tau) > 1 and settings.tau == preset.tau:
        settings = changed(settings, tau=(_PAPER_TAU,))
    return settings


def changed(settings: Settings, **changes: Any) -> Settings:
    """Return a copy of `settings` with the named values replaced, without validating them."""
    settings = copy(settings)
    for name, value in changes.items():
        object.__setattr__(settings, name, value)
    return settings


def feature_settings(settings: Settings) -> FeatureSettings:
    """Return the settings that decide how audio becomes a spectrogram."""
    # Only windows have their gain and DC offset removed. For whole clips, augmentation does better.
    normalizes = settings.adaptive and settings.multi_label
    return FeatureSettings(
        settings.features,
        settings.floor_db,
        settings.logmel,
        settings.channel,
        settings.bands,
        band=settings.band,
        speed=speed_for(settings.band, settings.segment) if settings.band else 1.0,
        centred=normalizes,
        levelled=normalizes,
        single=settings.adaptive and settings.floor_db <= _MOST_SINGLE_DB,
    )


def mixture_settings(settings: Settings) -> MixtureSettings:
    """Return the number of components, pruning threshold and seed for each clip's mixture model."""
    return MixtureSettings(settings.components, settings.prune, settings.seed)


def recorded_settings(settings: Settings) -> dict[str, Any]:
    """Return, by name, the settings that can change a result, to store in a model or results file.

    A function given as `embed`, the pretrained network, is replaced by its name.
    """
    recorded = {key: getattr(settings, key) for key in KEYS if key not in _RUN_KEYS}
    if callable(settings.embed):
        recorded["embed"] = getattr(settings.embed, "__qualname__", type(settings.embed).__name__)
    return recorded


def differences_from_preset(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments with which `Settings` reproduces the settings of an earlier run.

    They are "preset", and each setting that differs from that preset's present value. `recorded`
    holds the settings by name, as stored in a model or results file. One that it lacks takes its
    default, since that is how a release without that setting behaved.
    """
    usual, found = Settings(preset=recorded["preset"]), {"preset": recorded["preset"]}
    defaults = {each.name: each.default for each in fields(Settings) if each.name not in _RUN_KEYS}
    for key, value in (defaults | _known_keys(recorded)).items():
        value = math.inf if key == "floor_db" and value == "inf" else value
        if value is not None and (value := KEYS[key].read(key, value)) != getattr(usual, key):
            found[key] = value
    return found


def is_given(settings: Settings, key: str) -> bool:
    """Return whether the user set this key, by argument or config file, rather than the preset."""
    return key in settings._given


def given_network(settings: Settings) -> Any:
    """Return the setting `embed` if the user gave it, or None if it is unset or the preset's.

    A stored model or index knows its own network, so only the user's choice may replace that.
    """
    return settings.embed if is_given(settings, "embed") else None


def config_path(settings: Settings) -> Path | None:
    """Return the absolute path of the config file that was read, or None if there was none."""
    return settings._config


def config_results(settings: Settings) -> dict[str, Any]:
    """Return the parsed results.json that the settings were loaded from, or {} if there is none."""
    return settings._results or {}


def is_results(config: Path) -> bool:
    """Return whether a config file is, by its suffix, a search's results.json rather than TOML."""
    return config.suffix.lower() == ".json"


def checked_settings(given: object, *, preset: str | None = None) -> Settings:
    """Return `given` if it is a `Settings`, or the default settings for None, and otherwise raise.

    Whatever the user did not set is taken from `preset`, if that is given and the user named none.
    """
    settings = Settings() if given is None else given
    if isinstance(settings, Settings):
        if not preset or is_given(settings, "preset"):
            return settings
        own = {key: getattr(settings, key) for key in settings._given}
        origin = {key: getattr(settings, key) for key in ("_given", "_config", "_results")}
        return changed(Settings(preset=preset), **own, **origin)
    example = "Settings(**that)" if isinstance(given, Mapping) else 'Settings(preset="best")'
    raise AcousticRotError(
        f"settings: the value must be a Settings, as in {example}, not a {type(given).__name__}"
    )


def _default_preset(given: Mapping[str, Any]) -> str:
    """Return the name of the preset to start from, given the user's settings, if they name none.

    It is "best" with `multi_label`, `embed` or `channel="both"`, and otherwise "standard".
    """
    is_binaural = str(given.get("channel")).strip().lower() == "both"
    return "best" if given.get("multi_label") or given.get("embed") or is_binaural else "standard"


def _read_config(path: Path) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Read a TOML file of settings, or the results.json of an earlier run that is to be repeated.

    Return (the settings by name, the parsed results.json or None for TOML). Relative paths among
    the settings are resolved against the file's folder.
    """
    if is_results(path):
        results = read_results(path)
        with reporting_damage(path):
            given = {"multi_label": False} | differences_from_preset(results["settings"])
            for folder in (results.get("inputs") or {}).get("embed", ()):
                given["embed"] = resolved_path(folder, path)
            return given, results
    try:
        text, encoding = read_text(path)
        if encoding:
            inform(f"encoding: {path} read as {encoding}")
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise AcousticRotError(
            f"{path}: the file is not valid TOML: {error}. Write one `key = value` a line, text in "
            "straight quotes, and Windows paths in single quotes"
        ) from error
    try:
        given = _known_keys(table)
        Settings(**given)  # Check the values now, so that an error names the file.
    except AcousticRotError as error:
        raise AcousticRotError(f"{path}: {error}") from error
    if "cache" in given:
        given["cache"] = path.parent / Path(given["cache"].replace("\\", "/")).expanduser()
    if "embed" in given and (folder := path.parent / given["embed"]).is_dir():
        given["embed"] = folder
    return given, None


def _known_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dict of settings with their names in standard spelling, and without "version".

    Case is ignored, and "-" is read as "_". Raise an error if a name is unknown, or if "version",
    that of the config format, is too new.
    """
    names = {name.lower(): name for name in [*KEYS, "version"]}
    given = {}
    for key, value in table.items():
        if (name := names.get(key.strip().lower().replace("-", "_"))) is None:
            advice = suggestion("lam" if key.lower() == "lambda" else key, KEYS)
            raise AcousticRotError(f"the key {key!r} is unknown; {advice}")
        given[name] = value
    if check_count("version", version := given.pop("version", 1)) > CONFIG_VERSION:
        raise AcousticRotError(f"version: {version} is for a newer acoustic-rot; upgrade it")
    return given

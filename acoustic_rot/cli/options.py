"""The options that commands share. Each is a setting of the same name."""

import sys
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acoustic_rot.settings import Settings

DATA_HELP = (
    "a folder with one folder for each class, recordings beside their annotations, a list of "
    "files or spans with labels, or a known dataset"
)


def _value(metavar: str, help: str, kind: type = str) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": kind}


def _switch(help: str) -> dict[str, Any]:
    return {"action": BooleanOptionalAction, "help": help}


_SETTINGS = {
    "preset": _value("NAME", "standard (the default), paper, or best (the most accurate)"),
    "regularizer": _value(
        "A,B", "of emd, bskl, bis, fdlog, beta:B, lpqn:P, lpn:P, euc, hell (the default); or all"
    ),
    "lam": _value("X,Y", "penalties λ; by default each regularizer's own"),
    "tau": _value("X,Y", "kernel widths τ"),
    "C": _value("X,Y", "the SVM's soft-margin costs"),
    "class_weight": _value("KIND", "none (the default), or balanced: rare classes count as much"),
    "landmarks": _value("N", "approximate the kernel with N clips, for large collections", int),
    "features": _value("KIND", "whose MFCCs: rastamat (the default) or librosa"),
    "logmel": _value("SCALE", "the scale of .npy mel spectrograms: log2, ln, log10, db or power"),
    "folds": _value("N", "how many folds to make if the data has none (default 4)", int),
    "seed": _value("N", "for all random draws (default 0)", int),
    "segment": _value("SECONDS", "cut every clip into pieces of this length", float),
    "skip_bad": _switch("leave out unusable files, and record which"),
    "exclude_damaged": _switch("leave out the spans in the dataset's error.txt"),
    "encoding": _value("NAME", "the code page of lists that are not Unicode, such as cp1252"),
    "jobs": _value("N", "threads (default -1, all cores)", int),
    "cache": _value("DIR", "where mixtures and distances are kept", Path),
    "cache_limit": _value("GB", "the size that the cache is cut back to (default 5)", float),
    "scheduler": _value("ADDRESS", "compute mixtures and distances on this Dask cluster"),
    "baseline": _switch("also run the GMM baseline, and test against it"),
    "nested": _switch("choose λ, τ and C within each fold's training clips, for an unbiased score"),
    "report_audio": _switch("put excerpts of the worst mistakes in the report (the default)"),
}
_SEARCH_ONLY = ("baseline", "nested", "report_audio")


def add_settings(parser: ArgumentParser, *, searching: bool = False) -> None:
    group = parser.add_argument_group(
        "settings (a flag overrides --config, which overrides --preset)"
    )
    group.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings")
    add_some(group, *(name for name in _SETTINGS if searching or name not in _SEARCH_ONLY))


def add_some(parser: Any, *names: str, hidden: bool = False) -> None:
    for name in names:
        spec = _SETTINGS[name] | ({"help": SUPPRESS} if hidden else {})
        parser.add_argument(f"--{name.replace('_', '-')}", **spec)


def read_settings(options: Namespace, **defaults: Any) -> "Settings":
    """`defaults` are the command's own, for when there is no config file."""
    from acoustic_rot.settings import Settings

    flags = {
        name: value for name in _SETTINGS if (value := getattr(options, name, None)) is not None
    }
    return Settings(options.config, **(flags if options.config else defaults | flags))


def note(options: Namespace, message: str) -> None:
    if not options.quiet:
        print(message, file=sys.stderr)

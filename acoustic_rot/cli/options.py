"""The options and helpers that several commands share.

Most options are settings from `settings/keys.py`, which also holds their help texts.
"""

import re
import shlex
import shutil
import sys
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from acoustic_rot.errors import inform
from acoustic_rot.files.atomic import IS_WINDOWS
from acoustic_rot.settings.keys import KEYS, Settings, is_given, is_results

DATA_HELP = (
    "a folder with a subfolder for each class, recordings beside their annotation files, a list "
    "of files or intervals with labels, or a known public dataset"
)

# An argument that needs no quotes on Windows.
_PLAIN = re.compile(r"[\w.:/\\-]+")
# The settings that have a command-line flag.
_FLAGS = [name for name, key in KEYS.items() if key.help]
# The settings that matter only when systems are scored and reported.
SEARCH_ONLY = ("baseline", "by", "nested", "report_audio")
# The settings that matter only for multi-label training.
EVENTS_ONLY = ("multi_label", "unmarked")


def add_settings(parser: ArgumentParser, *, without: Sequence[str] = ()) -> None:
    """Add --config and the flag of every setting, except for the settings named in `without`."""
    group = parser.add_argument_group(
        "settings (a flag overrides --config, which overrides --preset)"
    )
    group.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file, or a search's results.json"
    )
    add_some(group, *(name for name in _FLAGS if name not in without))


def add_some(parser: Any, *names: str, hidden: bool = False) -> None:
    """Add the flags of the named settings to a parser or an argument group.

    A flag that is not given is None, so it does not override the config file or the preset.
    `hidden` flags are left out of --help. They let scripts pass the same flags to every command.
    """
    for name in names:
        key = KEYS[name]
        switch: dict[str, Any] = {"action": BooleanOptionalAction}
        kind = {"metavar": key.metavar, "type": key.type} if key.metavar else switch
        kind |= {"action": "extend", "type": lambda text: text.split(",")} if key.repeatable else {}
        parser.add_argument(
            f"--{name.replace('_', '-')}", help=SUPPRESS if hidden else key.help, **kind
        )


def add_unlabelled(parser: ArgumentParser) -> None:
    """Add the repeatable option --unlabelled, which names unlabelled audio to learn from too."""
    parser.add_argument(
        "--unlabelled",
        type=Path,
        metavar="PATH",
        action="append",
        help="also learn from this unlabelled folder, list or index; the preset defaults to best",
    )


def add_network_location(parser: ArgumentParser) -> None:
    """Add the option --embed FOLDER, which says where a pretrained network has been moved to.

    The network is the one whose embeddings a saved model or search index was built with.
    """
    parser.add_argument(
        "--embed", metavar="FOLDER", help="the folder of the pretrained network, if it has moved"
    )


def add_index_options(parser: ArgumentParser, *others: str) -> None:
    """Add to `parser` the options shared by the commands that search indexed recordings.

    These are --embed, --encoding, --seed, --jobs, and the hidden --cache and --cache-limit.
    `others` names further settings whose flags to add.
    """
    add_network_location(parser)
    add_some(parser, *others, "encoding", "seed", "jobs")
    add_some(parser, "cache", "cache_limit", hidden=True)
    parser.set_defaults(config=None)


def command_line(*arguments: object) -> str:
    """Return an `acoustic-rot` command with these arguments, quoted for the user's shell.

    The command starts with `acoustic-rot` if this process was started so and that is on the PATH.
    Otherwise it starts with the script's path, or with Python's path and `-m acoustic_rot`.
    """
    if Path(sys.argv[0]).stem != "acoustic-rot":
        program = [sys.executable, "-m", "acoustic_rot"]
    else:
        program = ["acoustic-rot" if shutil.which("acoustic-rot") else sys.argv[0]]
    return _shell_join([*program, *map(str, arguments)])


def command_of(options: Namespace) -> str:
    """Return the command line that is being run, as text to store in results.json.

    Paths that are absolute or contain `..` are cut to their last name, to hide the user's folders.
    """
    return _shell_join(["acoustic-rot", *map(_without_folders, options.arguments)])


def _without_folders(word: str) -> str:
    """Return a command-line argument, with a path that is absolute or has `..` cut to its name.

    For example, "--out=/home/me/results" becomes "--out=results". Other arguments are unchanged.
    """
    flag = word[: word.find("=") + 1] if word.startswith("--") else ""
    path = Path(word.removeprefix(flag))
    return flag + (path.name or ".") if path.anchor or ".." in path.parts else word


def _shell_join(words: list[str]) -> str:
    """Join arguments into a command line, quoted for a POSIX shell or for cmd.exe on Windows."""
    if not IS_WINDOWS:
        return shlex.join(words)
    # cmd.exe accepts only double quotes. Trailing backslashes are doubled, or the last one would
    # escape the closing quote.
    quoted = (
        word if _PLAIN.fullmatch(word) else re.sub(r"(.*?)(\\*)$", r'"\1\2\2"', word, count=1)
        for word in words
    )
    return " ".join(quoted)


def read_settings(options: Namespace, **defaults: Any) -> Settings:
    """Return the settings that the flags and any --config file give.

    `defaults` are the command's own default settings, which apply only without a config file.
    """
    flags = {name: value for name in _FLAGS if (value := getattr(options, name, None)) is not None}
    return Settings(options.config, **(flags if options.config else defaults | flags))


def require_data_or_results(options: Namespace) -> None:
    """Exit with a usage error unless the command line says which dataset to use.

    It may do so with the argument DATA, or with a --config that names the results.json of an
    earlier `search` command.
    """
    if options.data is None and not (options.config and is_results(options.config)):
        options.refuse("give DATA, or --config with the results.json of a search")


def suggest_best(settings: Settings) -> None:
    """Print a note that recommends --preset best, if the run used "standard" only by default."""
    is_chosen = any(is_given(settings, key) for key in ("preset", "regularizer", "streams"))
    if settings.preset == "standard" and not is_chosen:
        inform(
            "This run used --preset standard, the paper's system. For your own recordings use "
            "--preset best or pretrained, which are more accurate and have nothing to tune."
        )

"""Downloading networks from the Hugging Face hub, and finding them in its local cache."""

import errno
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from acoustic_rot.encoders.networks import checkpoint
from acoustic_rot.encoders.networks.families import CLAP
from acoustic_rot.errors import AcousticRotError, inform

# The HTTP statuses for a network that is private or does not exist, which the hub answers alike.
_NOT_AVAILABLE = (401, 403, 404)
# The download of a file of at least this size is announced, and shows its progress.
_LARGE_BYTES = 5e6
# The errors of a disk that is full or cannot be written.
_DISK_ERRORS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOTDIR


def snapshots_on_disk(name: str) -> list[Path]:
    """Return the folder of each version of a Hugging Face network that is in the local cache.

    The current version comes first, and the others follow from newest to oldest.
    """
    from huggingface_hub import constants, try_to_load_from_cache
    from huggingface_hub.errors import HFValidationError
    from huggingface_hub.file_download import repo_folder_name

    try:
        config = try_to_load_from_cache(name, checkpoint.CONFIG)
    except HFValidationError:
        raise _unknown(name) from None
    # No version is the current one if each was downloaded by its commit.
    current = Path(config).parent if isinstance(config, str) else None
    repository = Path(constants.HF_HUB_CACHE, repo_folder_name(repo_id=name, repo_type="model"))
    folders = [folder for folder in repository.glob("snapshots/*") if folder.is_dir()]
    return sorted(folders, key=lambda each: (each != current, -each.stat().st_mtime, each))


def download(name: str) -> Path:
    """Download a Hugging Face network's settings and safetensors only, and return their folder.

    For CLAP, the tokenizer is fetched too. The weights come last, so a folder with them is whole.
    """
    config = _fetch(name, checkpoint.CONFIG)
    if config is None:
        raise AcousticRotError(f"{name}: it has no {checkpoint.CONFIG}, which transformers needs")
    folder, commit = config.parent, config.parent.name
    # This refuses an unsupported family before its weights are fetched.
    if checkpoint.read_config(name, folder)[0] is CLAP:
        _fetch(name, checkpoint.TOKENIZER, commit)
    if not _fetch(name, checkpoint.PREPROCESSOR, commit):
        _fetch(name, checkpoint.PROCESSOR, commit)
    if not _fetch(name, checkpoint.WEIGHTS, commit):
        _fetch(name, checkpoint.INDEX, commit)
        for shard in checkpoint.weight_names(name, folder):
            _fetch(name, shard, commit)
    return folder


def tokenizer_file(network: checkpoint.Checkpoint) -> Path:
    """Return the path of a network's tokenizer.json, downloading it if it is missing."""
    folder = network.weights[0].parent
    path = folder / checkpoint.TOKENIZER
    if not (path.is_file() or Path(network.name).is_absolute()):
        _fetch(network.name, path.name, folder.name)
    if not path.is_file():
        raise AcousticRotError(f"it has no {path.name}, which text needs")
    return path


def _fetch(name: str, file: str, commit: str | None = None) -> Path | None:
    """Download a file of the Hugging Face repository `name`, and return its local path.

    Return None if there is no such file. A `commit` of None means the latest revision.
    """
    from huggingface_hub import constants, hf_hub_download
    from huggingface_hub.errors import RemoteEntryNotFoundError
    from huggingface_hub.utils import tqdm

    class Announced(tqdm):
        """The hub's progress bar, which it makes once it knows the size of a file that it lacks."""

        def __init__(self, *arguments: Any, total: int | None = None, **options: Any) -> None:
            is_large = (total or 0) >= _LARGE_BYTES
            if total and is_large:
                inform(
                    f"{name}: downloading {file} ({total / 1e6:,.0f} MB) from Hugging Face. It is "
                    f"kept in {constants.HF_HUB_CACHE}, so later runs need no connection"
                )
            # With None, a bar is drawn only on a terminal or in a notebook.
            is_hidden = None if is_large and _may_draw() else True
            super().__init__(*arguments, total=total, **options | {"disable": is_hidden})

    try:
        with quiet_logger("huggingface_hub"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Not enough free disk space")  # The error says so.
            return Path(hf_hub_download(name, file, revision=commit, tqdm_class=Announced))
    except RemoteEntryNotFoundError:
        return None
    except Exception as error:  # It may come from the hub, its HTTP client or the disk.
        raise _explained(name, error) from error


def _may_draw() -> bool:
    """Return whether a download may draw its bar, as it may unless the command line is quiet."""
    return logging.getLogger("acoustic_rot").level <= logging.INFO


def _explained(name: str, error: BaseException) -> AcousticRotError:
    """Return the error to show the user when downloading the network `name` raised `error`."""
    from huggingface_hub import constants
    from huggingface_hub.errors import HFValidationError, LocalEntryNotFoundError

    # The hub's Xet client is written in Rust, and gives the number of an error only in its text.
    for number in _DISK_ERRORS:
        if getattr(error, "errno", None) == number or f"(os error {number})" in str(error):
            return AcousticRotError(
                f"{name}: the network cannot be saved in {constants.HF_HUB_CACHE}: "
                f"{os.strerror(number)}. Make room there, or set HF_HOME to another folder"
            )
    # The client reports a refusal and a lost connection alike, as a file that is not on disk.
    if isinstance(error, LocalEntryNotFoundError) and error.__cause__:
        error = error.__cause__
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status in _NOT_AVAILABLE or isinstance(error, HFValidationError):
        return _unknown(name)
    cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
    return AcousticRotError(
        f"{name}: this is not a folder, and the network cannot be downloaded ({cause}). Check "
        "the connection and try again, or give a folder that holds the network with --embed"
    )


def _unknown(name: str) -> AcousticRotError:
    """Return the error for a network's name that is neither a folder nor on Hugging Face."""
    return AcousticRotError(
        f"{name}: this is not a folder, and Hugging Face offers no network of that name. Names "
        "look like openai/whisper-tiny. For a private or gated one, run `hf auth login` first"
    )


@contextmanager
def quiet_logger(name: str) -> Iterator[None]:
    """Hide all but critical messages of the named logger within a block."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide transformers' logs, progress bars and warnings, and PyTorch's warnings, in a block."""
    from transformers.utils.logging import set_tqdm_hook

    previous = set_tqdm_hook(_hidden_bar)
    try:
        with quiet_logger("transformers"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="transformers|torch")
            yield
    finally:
        set_tqdm_hook(previous)


def _hidden_bar(make_bar: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return the progress bar `make_bar(*arguments, **options)`, but disabled so it shows nothing.

    This is the hook that transformers calls for each bar.
    """
    return make_bar(*arguments, **(options | {"disable": True}))

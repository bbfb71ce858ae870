"""Keeping the libraries' remarks off standard error. What matters is raised as an error."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def quiet_logger(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    from transformers.utils.logging import set_tqdm_hook

    previous = set_tqdm_hook(_hidden_bar)
    try:
        with quiet_logger("transformers"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="transformers|torch")
            yield
    finally:
        set_tqdm_hook(previous)


def _hidden_bar(make_bar: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return make_bar(*arguments, **(options | {"disable": True}))

"""Computing something of many sources' sounds in parallel, with each file decoded once."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from acoustic_rot.datasets.source import Source
from acoustic_rot.features.reading import Sound, listen
from acoustic_rot.features.settings import FeatureSettings
from acoustic_rot.runtime.threads import Workers

Result = TypeVar("Result")

_MOST_SPANS_A_TASK = 32


def map_sounds(
    compute: Callable[[Sound], Result],
    sources: Sequence[Source],
    settings: FeatureSettings,
    workers: Workers,
    window: float | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield a source's index with the result for each of its sounds, in no fixed order.

    A file is one task. One that is much of the work is decoded here, and its sounds are tasks.
    """
    fair_share = min(_MOST_SPANS_A_TASK, len(sources) / 4)

    def tasks() -> Iterator[tuple[list[int], tuple[Any, ...]]]:
        for indices in indices_by_origin(sources):
            shared = [sources[index].portable() for index in indices]
            if len(indices) > fair_share and (window or len(indices) > 1):
                for at, sound in listen(shared, settings, window):
                    yield [indices[at]], (compute, sound, settings, window)
            else:
                yield indices, (compute, shared, settings, window)

    for indices, results in workers.run(_compute, tasks()):
        yield from ((indices[at], result) for at, result in results)


def indices_by_origin(sources: Sequence[Source]) -> list[list[int]]:
    """The sources that one pass over a file can serve."""
    found: dict[object, list[int]] = {}
    for index, source in enumerate(sources):
        found.setdefault(source.origin, []).append(index)
    return list(found.values())


def _compute(
    compute: Callable[[Sound], Result],
    given: Sound | list[Source],
    settings: FeatureSettings,
    window: float | None,
) -> list[tuple[int, Result]]:
    sounds = [(0, given)] if isinstance(given, Sound) else listen(given, settings, window)
    return [(at, compute(sound)) for at, sound in sounds]

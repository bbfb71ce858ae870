"""Computing something of many sources' sounds in parallel, with each file decoded once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from acoustic_rot.datasets.source import Source
from acoustic_rot.features.reading import Sound, read_sounds
from acoustic_rot.features.settings import FeatureSettings, Windows
from acoustic_rot.runtime.threads import Workers

Result = TypeVar("Result")

_MOST_SPANS_A_TASK = 32


def map_sounds(
    compute: Callable[[Sound], Result],
    sources: Sequence[Source],
    settings: FeatureSettings,
    workers: Workers,
    windows: Windows | None = None,
) -> Iterator[tuple[int, list[Result]]]:
    """Yield a source's index with the results for its sounds, as soon as it has them all.

    A file is one task. One that is much of the work is decoded here, and its sounds are tasks.
    """
    fair_share = min(_MOST_SPANS_A_TASK, len(sources) / 4)

    def tasks() -> Iterator[tuple[list[int], tuple[Any, ...]]]:
        for indices in indices_by_origin(sources):
            shared = [sources[index].portable() for index in indices]
            if len(indices) > fair_share and (windows or len(indices) > 1):
                for at, sound in read_sounds(shared, settings, windows):
                    yield [indices[at]], (sound,)
            else:
                yield indices, (shared,)

    done: dict[int, dict[float, Result]] = {}
    counts: dict[int, int] = {}
    for indices, results in workers.run(partial(_compute, compute, settings, windows), tasks()):
        for at, start, count_if_last, result in results:
            index = indices[at]
            done.setdefault(index, {})[start] = result
            counts[index] = count_if_last or counts.get(index, 0)
            if len(done[index]) == counts[index]:
                by_start = done.pop(index)
                yield index, [by_start[start] for start in sorted(by_start)]


def indices_by_origin(sources: Sequence[Source]) -> list[list[int]]:
    """The sources that one pass over a file can serve."""
    found: dict[object, list[int]] = {}
    for index, source in enumerate(sources):
        found.setdefault(source.origin, []).append(index)
    return list(found.values())


def _compute(
    compute: Callable[[Sound], Result],
    settings: FeatureSettings,
    windows: Windows | None,
    given: Sound | list[Source],
) -> list[tuple[int, float, int, Result]]:
    sounds = [(0, given)] if isinstance(given, Sound) else read_sounds(given, settings, windows)
    return [(at, sound.start, sound.count_if_last, compute(sound)) for at, sound in sounds]

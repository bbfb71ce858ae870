"""Running independent tasks on local threads."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from acoustic_rot.util.checks import check_jobs

Result = TypeVar("Result")
Label = TypeVar("Label")


class _BlasLimit:
    """Holds BLAS to one thread while any caller needs it. The limit is one for the process."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - compiled code uses SciPy's BLAS, so load it to limit it
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# Tasks are the only level of parallelism, which also keeps sums in one order.
one_blas_thread = _BlasLimit()


class Workers:
    """Threads on this machine. Compiled code, BLAS and LIBSVM all release the GIL."""

    def __init__(self, n_jobs: int | None = 1) -> None:
        from joblib import effective_n_jobs

        self.count: int = effective_n_jobs(1 if n_jobs is None else check_jobs("n_jobs", n_jobs))

    def run(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Label, tuple[Any, ...]]]
    ) -> Iterator[tuple[Label, Result]]:
        """For each (label, arguments), yield (label, result) as it finishes.

        Tasks are drawn as workers free up, so few are in memory at a time.
        """
        from joblib import Parallel, delayed

        def labelled(label: Label, arguments: tuple[Any, ...]) -> tuple[Label, Result]:
            return label, function(*arguments)

        pool = Parallel(self.count, backend="threading", return_as="generator_unordered")
        with one_blas_thread:
            yield from pool(delayed(labelled)(*task) for task in tasks)

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> list[Result]:
        """The results in the order of the tasks."""
        results = dict(self.run(function, enumerate(tasks)))
        return [results[index] for index in range(len(results))]

    def close(self) -> None:
        """Threads need no closing."""

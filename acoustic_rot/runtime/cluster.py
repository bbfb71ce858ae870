"""Running independent tasks on a Dask cluster."""

import asyncio
import logging
import pkgutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.runtime.threads import Label, Result, Workers, one_blas_thread
from acoustic_rot.util.version import __version__

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 20
# Long enough for a worker to be restarted.
ABANDONED_SECONDS = 60
_POLL_SECONDS = 0.5
# One runs while the next travels.
_TASKS_A_THREAD = 2
_RESUMES = "Finished work is cached, so a rerun resumes."


class Cluster(Workers):
    """The workers of a Dask scheduler. A lost worker's tasks are run again by the others."""

    count = 1  # workers come and go, so no work is cut to their number

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise AcousticRotError(
                "--scheduler needs Dask: install this package with its extra, acoustic-rot[dask]"
            ) from error

        for name in ("distributed.client", "distributed.batched"):
            logging.getLogger(name).addFilter(_is_worth_logging)
        self.address = address
        self._vetted: set[str] = set()
        try:
            self._client: Any = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise self._error(
                f"no Dask scheduler answers there ({error}). "
                "Start one with `dask scheduler`, or leave the option out to run locally."
            ) from error
        try:
            with self._explained():
                if not self._has_worker_within(_FIRST_WORKER_SECONDS):
                    raise self._error(f"has no workers. Start some with `dask worker {address}`.")
                self._threads()
        except AcousticRotError:
            self.close()
            raise

    def run(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Label, tuple[Any, ...]]]
    ) -> Iterator[tuple[Label, Result]]:
        waiting = iter(tasks)
        labels: dict[Future[Result], Label] = {}
        finished: set[Future[Result]] = set()
        while True:
            # Workers come and go. A new one is vetted before any result of its own is used.
            with self._explained():
                threads = self._threads()
            room = _TASKS_A_THREAD * max(threads, 1) - len(labels) + len(finished)
            for label, arguments in islice(waiting, max(room, 0)):
                with self._explained():
                    labels[self._submit(_Call(function, arguments))] = label
            for future in finished:
                with self._explained():
                    result = future.result()
                yield labels.pop(future), result
            if not labels:
                return
            finished = wait(labels, _POLL_SECONDS, FIRST_COMPLETED).done
            if not (finished or threads):
                with self._explained():
                    self._await_replacement()

    def close(self) -> None:
        self._client.close()

    def _submit(self, call: "_Call") -> Future[Any]:
        """Dask's own executor and `as_completed` wait for ever if fetching a result fails."""
        task = self._client.submit(call, pure=False)
        fetching = self._client.gather(task, asynchronous=True)
        return asyncio.run_coroutine_threadsafe(fetching, self._client.loop.asyncio_loop)

    def _threads(self) -> int:
        """How many the workers have. Those that are new must run our version."""
        threads = self._client.nthreads()
        if new := sorted(set(threads) - self._vetted):
            self._vet(new)
        return int(sum(threads.values()))

    def _await_replacement(self) -> None:
        warn(
            f"--scheduler {self.address}: has no workers left; waiting {ABANDONED_SECONDS} "
            f"seconds for one. Start it with `dask worker {self.address}`"
        )
        if not self._has_worker_within(ABANDONED_SECONDS):
            raise self._error(f"has had no workers for {ABANDONED_SECONDS} seconds. {_RESUMES}")

    def _has_worker_within(self, seconds: float) -> bool:
        try:
            self._client.wait_for_workers(1, timeout=seconds)
        except TimeoutError:
            return False
        return True

    def _vet(self, workers: list[str]) -> None:
        # By a function of the standard library, which a worker has whatever else it lacks.
        name = "acoustic_rot:__version__"
        found = self._client.run(pkgutil.resolve_name, name, workers=workers, on_error="return")
        for worker, version in found.items():
            if version != __version__ and isinstance(version, str | ImportError):
                has = f"acoustic-rot {version}" if isinstance(version, str) else "no acoustic-rot"
                raise self._error(
                    f"the worker {worker} has {has}, but this is {__version__}. "
                    "Install the same version on every worker."
                )
        self._vetted.update(workers)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Give each way of failing its own advice. Our own errors already have theirs."""
        try:
            yield
        except AcousticRotError:
            raise
        except Exception as error:
            raise self._error(f"{self._cause(error)} {_RESUMES}") from error

    def _cause(self, error: Exception) -> str:
        from distributed import KilledWorker

        if isinstance(error, _TaskError):
            return str(error)
        if isinstance(error, KilledWorker):
            return "a task crashed each worker that ran it. See their logs; they may lack memory."
        if self._client.status != "running" or isinstance(error, OSError):
            return "the connection to the scheduler was lost. See that it is running."
        return (
            f"the cluster failed ({error!r}). The scheduler and the workers need the same "
            "versions of acoustic-rot and its libraries as this machine."
        )

    def _error(self, message: str) -> AcousticRotError:
        return AcousticRotError(f"--scheduler {self.address}: {message}")


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """A client that loses its scheduler logs tracebacks, which would bury our own error."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, asyncio.CancelledError | OSError)


class _TaskError(Exception):
    """Keeps a task's own failure, such as a timeout, apart from those of the cluster."""


class _Call:
    """Hides the arguments from Dask, which would search tuples and lists for tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments
        self.__name__ = getattr(function, "func", function).__name__

    def __call__(self) -> Any:
        try:
            with one_blas_thread:
                return self.function(*self.arguments)
        except AcousticRotError:
            raise
        except Exception as error:
            raise _TaskError(_task_cause(error)) from error


def _task_cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return (
            f"a worker cannot use {error.filename}: {error.strerror}. "
            "Workers must see the recordings at the same paths as this machine."
        )
    if isinstance(error, ImportError):
        return f"a worker lacks a library ({error}). Install it on every worker."
    if isinstance(error, MemoryError):
        return "a worker ran out of memory. Give the workers more, or fewer threads."
    return f"a task failed ({error!r}). The worker's log has the details."

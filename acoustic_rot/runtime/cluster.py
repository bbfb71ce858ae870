"""Running independent tasks on a Dask cluster."""

import pkgutil
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.runtime.threads import Label, Result, Workers, one_blas_thread
from acoustic_rot.util.version import __version__

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 20
# Long enough for a worker to be restarted.
ABANDONED_SECONDS = 60
_POLL_SECONDS = 1.0


class Cluster(Workers):
    """The workers of a Dask scheduler. A lost worker's tasks are run again by the others."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise AcousticRotError(
                "--scheduler needs Dask: install this package with its extra, acoustic-rot[dask]"
            ) from error

        self.address = address
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise AcousticRotError(
                f"--scheduler {address}: no Dask scheduler answers there ({error}). "
                "Start one with `dask scheduler`, or leave the option out to run locally."
            ) from error
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            self.close()
            raise AcousticRotError(
                f"--scheduler {address}: has no workers. Start some with `dask worker {address}`."
            ) from error
        self._vetted: set[str] = set()
        try:
            self._threads()
        except AcousticRotError:
            self.close()
            raise

    def run(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Label, tuple[Any, ...]]]
    ) -> Iterator[tuple[Label, Result]]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        waiting, labels = iter(tasks), {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(count: int) -> None:
            for label, arguments in islice(waiting, count):
                future = self._client.submit(_Call(function, arguments), pure=False)
                labels[future] = label
                future.add_done_callback(finished.put)

        try:
            submit(2 * max(1, self._threads()))
            while labels:
                future, result = self._next(finished)
                submit(1)
                yield labels.pop(future), result
        except (CancelledError, KilledWorker, OSError, ImportError) as error:
            raise AcousticRotError(
                f"--scheduler {self.address}: the cluster failed ({error}). Workers need this "
                "version of acoustic-rot. Finished work is cached, so a rerun resumes."
            ) from error

    def _next(self, finished: queue.SimpleQueue[Any]) -> tuple[Any, Any]:
        """Wait for a task and its result, but not for ever if no worker is left to run it."""
        future, abandoned, patience = None, None, _POLL_SECONDS
        while True:
            threads = self._threads()
            # A finished task's result may have died with its worker, and be waiting to run again.
            with suppress(queue.Empty, TimeoutError):
                future = finished.get(timeout=_POLL_SECONDS) if future is None else future
                patience = 2 * patience if threads else _POLL_SECONDS  # or it is on a slow link
                return future, future.result(timeout=patience)
            if threads:
                abandoned = None
            elif abandoned is None:
                abandoned = time.monotonic()
                warn(
                    f"--scheduler {self.address}: has no workers left; waiting {ABANDONED_SECONDS} "
                    f"seconds for one. Start it with `dask worker {self.address}`"
                )
            elif time.monotonic() - abandoned > ABANDONED_SECONDS:
                raise AcousticRotError(
                    f"--scheduler {self.address}: has had no workers for {ABANDONED_SECONDS} "
                    "seconds. Finished work is cached, so a rerun resumes."
                )

    def _threads(self) -> int:
        """How many the workers have. Those that are new must run our version."""
        if self._client.status != "running":
            raise OSError("the scheduler is gone")
        threads = self._client.nthreads()
        if new := sorted(set(threads) - self._vetted):
            # By a function of the standard library, which a worker has whatever else it lacks.
            name = "acoustic_rot:__version__"
            found = self._client.run(pkgutil.resolve_name, name, workers=new, on_error="return")
            for worker, version in found.items():
                if version != __version__ and isinstance(version, str | ImportError):
                    has = (
                        f"acoustic-rot {version}" if isinstance(version, str) else "no acoustic-rot"
                    )
                    raise AcousticRotError(
                        f"--scheduler {self.address}: the worker {worker} has {has}, but this is "
                        f"{__version__}. Install the same version on every worker."
                    )
            self._vetted.update(new)
        return int(sum(threads.values()))

    def close(self) -> None:
        self._client.close()


class _Call:
    """Hides the arguments from Dask, which would search tuples and lists for tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments
        self.__name__ = function.__name__

    def __call__(self) -> Any:
        with one_blas_thread:
            return self.function(*self.arguments)

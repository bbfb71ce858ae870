"""Running independent tasks in local processes, for work that is too much Python for threads."""

import gc
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from multiprocessing import resource_tracker
from typing import Any

import psutil

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.memory import keep_freed_memory, usable_memory
from acoustic_rot.runtime.threads import Label, Result, Workers, one_blas_thread

# Enough to keep one busy while this process reads, and does a task of its own.
_TASKS_A_PROCESS = 4
_BYTES_A_PROCESS = 600e6
_WATCH_SECONDS = 0.5
_LOST = (
    "a worker process was killed, perhaps for lack of memory; use fewer --jobs. "
    "Finished work is cached, so a rerun resumes"
)

_function: Callable[..., Any]  # in a worker


class Processes(Workers):
    """This process and others, which take seconds to start, and live for one `run`.

    Its function is sent to each once. This one takes a task whenever they all have enough.
    """

    def run(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Label, tuple[Any, ...]]]
    ) -> Iterator[tuple[Label, Result]]:
        from joblib.externals.loky import ProcessPoolExecutor

        count = max(1, min(self.count - 1, int(usable_memory() / 2 / _BYTES_A_PROCESS)))
        try:
            # As bytes, or this process would wait for each worker's imports in turn.
            pool = ProcessPoolExecutor(
                count,
                initializer=_start,
                initargs=(pickle.dumps(function), os.getpid()),
                env={"OPENBLAS_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"},
            )
        except (OSError, NotImplementedError):  # a sandbox without semaphores
            yield from super().run(function, tasks)
            return
        waiting = iter(tasks)
        labels: dict[Future[Result], Label] = {}
        try:
            with one_blas_thread:
                while True:
                    for label, arguments in islice(waiting, _TASKS_A_PROCESS * count - len(labels)):
                        with _interrupt_held():  # this may start the workers
                            labels[pool.submit(_call, *arguments)] = label
                    if not labels:
                        return
                    if not any(map(Future.done, labels)) and (own := next(waiting, None)):
                        yield own[0], function(*own[1])
                        continue
                    for future in wait(labels, return_when=FIRST_COMPLETED).done:
                        yield labels.pop(future), future.result()
        except BrokenExecutor as error:
            raise AcousticRotError(_LOST) from error
        finally:
            # loky forgets the waiting tasks when it kills its workers, and would then print a
            # traceback on finding their numbers still in this queue.
            with suppress(AttributeError, queue.Empty):
                while True:
                    pool._work_ids.get_nowait()  # noqa: SLF001
            pool.shutdown(kill_workers=True)


def as_processes(workers: Workers) -> Workers:
    """In place of several threads. A cluster stays, and a daemon may have no children."""
    if type(workers) is Workers and workers.count > 1:
        return workers if multiprocessing.current_process().daemon else Processes(workers.count)
    return workers


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Ctrl-C waits until the block ends. Processes that start in it inherit a mask against it."""
    heard: list[int] = []

    def pass_on() -> None:
        if heard:
            signal.raise_signal(signal.SIGINT)

    with ExitStack() as after:
        after.callback(pass_on)
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(handler := signal.getsignal(signal.SIGINT)):
            after.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # now, since its start lifts the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            after.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _start(function: bytes, parent: int) -> None:
    """The parent alone speaks to the user and hears Ctrl-C."""
    global _function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()
    gc.disable()
    _function = pickle.loads(function)
    gc.freeze()  # or each sweep would look through all that was imported
    gc.enable()
    keep_freed_memory()


def _end_with(parent: psutil.Process) -> None:
    """A parent that is killed cannot say so."""
    try:
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    finally:
        os._exit(1)


def _call(*arguments: Any) -> Any:
    with one_blas_thread:
        return _function(*arguments)

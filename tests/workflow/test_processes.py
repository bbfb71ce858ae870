import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from acoustic_rot import AcousticRotError, Settings, train
from acoustic_rot.runtime.processes import Processes, as_processes
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.streams import recipe
from acoustic_rot.workflow.synthetic import write_scenes

NAPPING = """
import time
from acoustic_rot.runtime.processes import Processes
for _ in Processes(2).run(time.sleep, [(0, (0,)), (1, (600,)), (2, (600,))]):
    print(flush=True)
"""


def test_processes_give_the_results_of_threads(tmp_path, monkeypatch):
    write_scenes(tmp_path / "data", recordings=4, clips=1)
    (bad := tmp_path / "data" / "audio" / "bad.wav").write_bytes(b"RIFF")
    files, found, used = sorted(bad.parent.glob("s*.wav")), [], []
    run = Processes.run
    monkeypatch.setattr(Processes, "run", lambda *given: used.append(1) or run(*given))
    for worth in (1e9, 0):
        monkeypatch.setattr(recipe, "_WORTH_PROCESSES", worth)
        settings = Settings(preset="best", jobs=2, cache=tmp_path / f"cache{worth}")
        model = train(tmp_path / "data", settings)
        with pytest.warns(UserWarning, match="bad.wav"):
            found.append(model.detect([*files, bad], threshold=0.2, n_jobs=2))
        found.append(model.detect(files[:1], threshold=0.2, n_jobs=2))
        assert len(used) == (0 if worth else 3)
    assert found[0]
    for first, second in zip(found[0] + found[1], found[2] + found[3], strict=True):
        # Code that was just compiled may round otherwise than its copy on disk.
        assert first == pytest.approx(second, abs=1e-4)


def test_a_killed_worker_gives_advice():
    with pytest.raises(AcousticRotError, match="fewer --jobs"):
        Processes(2).map(os._exit, [(1,)])


def test_one_job_needs_no_process():
    assert type(as_processes(Workers(1))) is Workers


def test_workers_end_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", NAPPING], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        workers = [
            c for c in psutil.Process(parent.pid).children() if "LokyProcess" in str(c.cmdline())
        ]
        parent.send_signal(signal.SIGKILL)
    assert workers
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(is_alive, workers))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

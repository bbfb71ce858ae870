"""A real Dask scheduler and two workers, all on the loopback address."""

import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import ONE_POINT

from acoustic_rot import __version__
from acoustic_rot.runtime.cache import Cache

distributed = pytest.importorskip("distributed")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def cluster(tmp_path):
    address = free_address()
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", address.rpartition(":")[2]]]
    commands += [["worker", address, "--nthreads", "1", "--no-nanny"]] * 2
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *command, *common],
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
        )
        for command in commands
    ]
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_result_even_if_a_worker_dies(
    cli, cluster, scenes, tmp_path, monkeypatch
):
    address, workers = cluster
    monkeypatch.chdir(scenes.parent)  # so the paths are relative, and not to the workers' folder

    def distances(name, *options):
        done = cli(
            "kernel",
            scenes.name,
            "--out",
            tmp_path / f"{name}.npz",
            "--cache",
            tmp_path / name,
            *options,
        )
        assert done.status == 0, done.err
        return np.load(tmp_path / f"{name}.npz")["distances"]

    expected = distances("local")
    np.testing.assert_array_equal(distances("remote", "--scheduler", address), expected)

    save = Cache.save

    def save_and_kill(self, kind, *entry):
        if kind == "distances":
            workers[0].kill()
        save(self, kind, *entry)

    monkeypatch.setattr(Cache, "save", save_and_kill)
    np.testing.assert_array_equal(distances("wounded", "--scheduler", address), expected)
    assert workers[0].wait(10) < 0

    np.testing.assert_array_equal(
        distances("remote", "--preset", "best", "--scheduler", address),
        distances("local", "--preset", "best"),
    )

    local, remote = (
        cli(
            "search",
            scenes.name,
            "--baseline",
            *ONE_POINT,
            "--out",
            tmp_path,
            "--cache",
            tmp_path / name,
            *more,
        )
        for name, more in [("local", []), ("remote", ["--scheduler", address])]
    )
    assert remote == local


def test_an_unreachable_scheduler(cli, scenes, tmp_path):
    address = free_address()
    done = cli("search", scenes, "--out", tmp_path, "--scheduler", address)
    assert done.status == 1
    assert done.err.startswith(f"error: --scheduler {address}: no Dask scheduler answers")


def test_other_versions_and_the_last_workers_death(cli, cluster, scenes, tmp_path, monkeypatch):
    address, workers = cluster
    options = "--out", tmp_path / "k.npz", "--cache", tmp_path / "cache", "--scheduler", address
    with monkeypatch.context() as patch:
        patch.setattr("acoustic_rot.runtime.cluster.__version__", "9.9")
        assert (
            f"has acoustic-rot {__version__}, but this is 9.9"
            in cli("kernel", scenes, *options).err
        )

    save = Cache.save

    def save_and_kill(self, kind, *entry):
        if kind == "mixtures":
            time.sleep(0.5)  # so that other results lie finished on the workers, and die with them
        for worker in workers * (kind == "mixtures"):
            worker.kill()
        save(self, kind, *entry)

    monkeypatch.setattr(Cache, "save", save_and_kill)
    monkeypatch.setattr("acoustic_rot.runtime.cluster.ABANDONED_SECONDS", 1)
    done = cli("kernel", scenes, *options)
    assert (done.status, "no workers left" in done.err, "no workers for 1" in done.err) == (
        1,
        True,
        True,
    )
    assert Cache(tmp_path / "cache").usage()["mixtures"].entries > 0

import os
import signal
import subprocess

import pytest
from helpers import COMMAND


def hear_ctrl_c():
    """A shell has its background jobs ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def review():
    """Starts the command, and gives its process with the `address` that it printed."""
    started = []

    def start(*arguments):
        command = [*COMMAND, "review", *map(str, arguments), "--no-browser"]
        started.append(
            process := subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                text=True,
                preexec_fn=None if os.name == "nt" else hear_ctrl_c,
            )
        )
        process.address = process.stdout.readline().strip()
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()

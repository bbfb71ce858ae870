import os
import shutil
import signal
import subprocess

import pytest
from helpers import COMMAND

FLAGS = "--disable-quic", "--disable-background-networking", "--disable-component-update"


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


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    playwright.expect.set_options(timeout=60_000)
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def open_tab(browser):
    """No tab may raise an error, open an alert, or ask for anything beyond loopback."""
    from playwright.sync_api import expect

    context, faults = browser.new_context(viewport={"width": 1366, "height": 740}), []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("dialog", faults.append)
    context.on("console", lambda note: "Content Security" in note.text and faults.append(note.text))
    context.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))

    def open_tab(server):
        (tab := context.new_page()).goto(server.address)
        expect(tab.locator("#cards")).to_have_attribute("aria-busy", "false")
        return tab

    yield open_tab
    context.close()
    assert not faults

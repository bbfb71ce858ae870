"""Downloading CLAP with the hub's own client, from a stand-in for the hub on loopback."""

import errno
import hashlib
import logging
import sys
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from helpers import needs_clap

from acoustic_rot.encoders.networks import hub as our_hub
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.errors import AcousticRotError

pytestmark = needs_clap
huggingface_hub = pytest.importorskip("huggingface_hub")


@pytest.fixture
def hub(small_clap, tmp_path, monkeypatch):
    state = SimpleNamespace(asked=[], is_cut=False, cache=tmp_path / "hub")

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            state.asked.append(name := self.path.rpartition("/")[2])
            content = (small_clap / name).read_bytes()
            self.send_response(200)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", hashlib.sha256(content).hexdigest())
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return content[:1000] if state.is_cut and name == "model.safetensors" else content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    state.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=state.server.serve_forever, args=(0.01,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{state.server.server_port}"
    download = partial(huggingface_hub.hf_hub_download, endpoint=endpoint, token=False)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(state.cache))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # between the client's retries
    monkeypatch.setattr(our_hub, "_LARGE_BYTES", 50_000)
    yield state
    state.server.shutdown()
    state.server.server_close()


def test_the_download_is_announced_and_happens_once(hub, small_clap, caplog):
    with caplog.at_level(logging.INFO, "acoustic_rot"):
        assert open_clap("some/clap").fingerprint == open_clap(small_clap).fingerprint
        assert "tokenizer.json" in hub.asked
        hub.asked.clear()
        open_clap("some/clap")
    (note,) = (each.message for each in caplog.records if each.name == "acoustic_rot")
    assert "some/clap: downloading model.safetensors (0 MB)" in note
    assert str(hub.cache) in note
    assert not hub.asked


def test_a_cut_download_is_explained_and_never_used(hub, small_clap):
    hub.is_cut = True
    with pytest.raises(AcousticRotError, match=r"cannot be downloaded .*try again"):
        open_clap("some/clap")
    hub.is_cut = False
    assert open_clap("some/clap").fingerprint == open_clap(small_clap).fingerprint


def test_no_connection_is_explained(hub):
    hub.server.shutdown()
    hub.server.server_close()
    with pytest.raises(AcousticRotError, match=r"cannot be downloaded .*--embed"):
        open_clap("some/clap")


@pytest.mark.parametrize(
    "error",
    [OSError(errno.ENOSPC, "full"), RuntimeError(f"IO Error: full (os error {errno.ENOSPC})")],
)
def test_a_full_disk_is_explained(hub, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("huggingface_hub.file_download.http_get", fail)
    with pytest.raises(AcousticRotError, match=r"cannot be saved in .*hub: No space.*HF_HOME"):
        open_clap("some/clap")


@pytest.mark.parametrize("library", ["huggingface_hub", "onnxruntime"])
def test_a_missing_extra_is_explained_before_the_weights_are_fetched(hub, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(AcousticRotError, match=rf"needs {library}.*pip install '.\[pretrained\]'"):
        open_clap("some/clap")
    assert "model.safetensors" not in hub.asked

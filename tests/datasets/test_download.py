import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from acoustic_rot import AcousticRotError
from acoustic_rot.datasets.archives import SOURCES, Archive, Source
from acoustic_rot.datasets.download import fetch_archives


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = self.server.files[self.path]
        fault = self.server.faults.pop(0) if self.server.faults else None
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:20], "corrupt": body[::-1], None: body}[fault])

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files, self.faults, self.requests = {}, [], []

    def offer(self, name, members):
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for member, text in members.items():
                archive.writestr(member, text)
        return self.offer_bytes(name, packed.getvalue())

    def offer_bytes(self, name, body):
        self.files[f"/{name}"] = body
        url = f"http://127.0.0.1:{self.server_port}/{name}"
        return Archive(url, len(body), hashlib.md5(body).hexdigest())


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_second_run_takes_only_what_is_missing(server, cli, tmp_path, monkeypatch):
    archives = [server.offer(f"{name}.zip", {f"set/{name}.txt": name}) for name in "ab"]
    monkeypatch.setitem(SOURCES, "tut2016", Source(SOURCES["tut2016"].notice, archives))
    assert "licence" in cli("fetch", "tut2016", tmp_path).err
    (tmp_path / "set" / "b.txt").write_text("cut short")
    assert "1 archives fetched" in cli("fetch", "tut2016", tmp_path).err
    assert server.requests == ["/a.zip", "/b.zip", "/b.zip"]
    assert [(tmp_path / "set" / f"{name}.txt").read_text() for name in "ab"] == ["a", "b"]


@pytest.mark.parametrize("fault", ["cut", "corrupt"])
def test_a_failed_transfer_is_tried_again(server, tmp_path, fault):
    archive = server.offer("a.zip", {"a.txt": "whole"})
    server.faults = [fault]
    with pytest.raises(AcousticRotError, match=r"a\.zip: could not be downloaded"):
        fetch_archives([archive], tmp_path, retries=0)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    server.faults = [fault]
    fetch_archives([archive], tmp_path, retries=1)
    assert (tmp_path / "a.txt").read_text() == "whole"


@pytest.mark.parametrize(
    "member", ["../outside.txt", "a/../../outside.txt", "..\\outside.txt", None]
)
def test_an_entry_outside_the_folder_is_refused(server, tmp_path, member):
    archive = server.offer("a.zip", {"fine.txt": "", member or str(tmp_path / "outside.txt"): ""})
    with pytest.raises(AcousticRotError, match="unsafe entry"):
        fetch_archives([archive], tmp_path / "data")
    assert not list(tmp_path.rglob("*.txt"))


def test_what_is_not_a_zip_or_cannot_fit(server, tmp_path):
    archive = server.offer_bytes("a.zip", b"not a zip")
    with pytest.raises(AcousticRotError, match="not a sound zip"):
        fetch_archives([archive], tmp_path)
    with pytest.raises(AcousticRotError, match="GB are free"):
        fetch_archives([archive._replace(size=10**18)], tmp_path)


def test_the_archives_are_the_official_ones(shared):
    lines = (shared / "data" / "tut2016" / "archives.tsv").read_text().splitlines()[1:]
    assert ["\t".join(map(str, each)) for each in SOURCES["tut2016"].archives] == lines

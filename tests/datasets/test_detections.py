"""What `detect` wrote is a detector's results wherever it goes, until a person has checked it."""

import shutil

import pytest
from helpers import tone, write_audio

from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.report.events import STYLES

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")


@pytest.fixture
def detect(cli, model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: tmp_path / ".state")
    write_audio(tmp_path / "dawn.wav", tone(200, 2))
    return lambda *arguments: cli("detect", model_file, "dawn.wav", *arguments).out


def is_by_person(path):
    return Reader("development", multi_label=True).read(path).labels.by_person.all()


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_redirected_output_is_a_detectors(detect, tmp_path, style, encoding):
    path = tmp_path / f"dawn{STYLES[style].ending}"
    path.write_text(detect("--format", style), encoding, newline="\r\n")
    assert not is_by_person(path)
    assert not is_by_person(tmp_path)


@pytest.mark.parametrize("style", STYLES)
def test_a_copy_is_a_detectors_and_a_corrected_file_is_a_persons(detect, tmp_path, style):
    name = f"dawn{STYLES[style].ending}"
    detect("--format", style, "--out", ".hidden/")
    shutil.copy(written := tmp_path / ".hidden" / name, tmp_path)
    assert not is_by_person(tmp_path / name)
    shutil.copy(tmp_path / "dawn.wav", written.parent)
    written.write_text(written.read_text().replace("low", "hum"))
    assert is_by_person(written)


@pytest.mark.parametrize("style", ["csv", "json", "raven"])
def test_the_columns_tell_on_another_machine(detect, tmp_path, style):
    (path := tmp_path / f"dawn{STYLES[style].ending}").write_text(detect("--format", style))
    shutil.rmtree(tmp_path / ".state")
    assert not is_by_person(path)


@pytest.mark.parametrize(
    "text",
    [
        "file,start,end,label\ndawn.wav,0,1,low",
        "file,start,end,label,probability\ndawn.wav,0,1,low,certain",
        "filename\tonset\toffset\tevent_label\ndawn.wav\t0.000\t1.000\tlow",
        "file,start,end,label,probability\ndawn.wav,0,1,low,0.9\ndawn.wav,1,2,hum,",
        "file,start,end,label,probability,verdict\ndawn.wav,0,1,low,0.9,yes",
        "file,start,end,label,probability,corrected\ndawn.wav,0,1,low,0.9,hum",
    ],
)
def test_a_persons_tables_stay_a_persons(detect, tmp_path, text):
    detect()
    (tmp_path / "marks.csv").write_text(text)
    assert is_by_person(tmp_path / "marks.csv")


@pytest.mark.parametrize("style", ["audacity", "tsv"])
def test_the_same_marks_for_another_recording_of_that_name_are_a_persons(detect, tmp_path, style):
    write_audio(tmp_path / "site" / "dawn.wav", tone(200, 2, seed=1))
    (marks := tmp_path / "site" / "dawn.txt").write_text(detect("--format", style))
    assert is_by_person(marks)
    assert is_by_person(marks.parent)


def test_outputs_that_were_joined_or_given_another_ending_are_known(
    detect, cli, model_file, tmp_path
):
    write_audio(tmp_path / "dusk.wav", tone(1000, 2))
    outputs = {
        "all.tsv": detect() + cli("detect", model_file, "dusk.wav").out,
        "dawn_labels.txt": detect("--format", "audacity"),
        "dusk.txt": cli(
            "predict", model_file, "dusk.wav", "--window", 1, "--format", "audacity"
        ).out,
    }
    for name, text in outputs.items():
        (tmp_path / name).write_text(text)
        assert not is_by_person(tmp_path / name)


@pytest.mark.parametrize("style", ["audacity", "raven"])
def test_files_that_were_declared_checked_stay_so_when_their_folder_moves(detect, tmp_path, style):
    detect("--format", style, "--out", "old/")
    shutil.copy(tmp_path / "dawn.wav", tmp_path / "old")
    (tmp_path / "old" / ".acoustic-rot-written").unlink()
    assert is_by_person((tmp_path / "old").rename(tmp_path / "new"))


def test_output_that_is_redirected_over_an_earlier_file_is_a_detectors(detect, tmp_path):
    detect("--out", "events.tsv")
    (tmp_path / "events.tsv").write_text(detect("--hop", 0.1))
    assert not is_by_person(tmp_path / "events.tsv")

"""A round trip through a real spreadsheet. It is skipped unless LibreOffice is installed."""

import shutil
import subprocess

import pytest
from helpers import read_table, write_field, write_table

from acoustic_rot import AcousticRotWarning, Settings
from acoustic_rot.review.opening import open_session
from acoustic_rot.workflow.run import Run

pytestmark = pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
NAMES = ["=1+1", "Thrush, Song", "Mönch 鳥"]


def convert(source, kind, folder):
    profile = f"-env:UserInstallation={(folder.parent / 'profile').as_uri()}"
    reading = ["--infilter=CSV:44,34,76"] * (source.suffix == ".csv")
    command = ["soffice", profile, "--headless", *reading, "--convert-to", kind, "--outdir", folder]
    subprocess.run([*command, source], check=True, capture_output=True, timeout=180)


@pytest.mark.parametrize("separator", [",", ";"])
def test_an_older_copy_with_a_renamed_class_and_a_changed_verdict(tmp_path, separator):
    write_field((work := tmp_path / "work") / "card" / "a.wav", 0)
    rows = [["card/a.wav", f"{k}.250", f"{k + 1}.000", "owl", 0.9 - k / 70, ""] for k in range(10)]
    table = write_table(work / "events.csv", rows)
    session = open_session(Run(Settings()), work / "card", table, None, lambda *_: "")
    session.page("", "")
    session.answer(0, "unsure")
    for number, name in enumerate(NAMES, start=1):
        session.answer(number, "yes", name)

    convert(table, "fods", opened := tmp_path / "opened")
    for number in range(4, 8):
        session.answer(number, "yes")
    session.answer(8, "yes", "wren")
    copy = opened / "events.fods"
    text = copy.read_text(encoding="utf-8")
    copy.write_text(text.replace(">owl<", ">tawny<").replace(">unsure<", ">no<"), encoding="utf-8")
    convert(copy, f"csv:Text - txt - csv (StarCalc):{ord(separator)},34,76", work)
    assert len(read_table(table)) == 13

    with pytest.warns(AcousticRotWarning, match="without 6 changes|'owl' is now 'tawny'"):
        assert session.state()["conflicts"] == 0
    said = [(row["label"], row["verdict"]) for row in read_table(table, delimiter=separator)]
    verdicts = ["no"] * 4 + ["yes"] * 4 + ["no", ""]
    names = ["'=1+1", *NAMES[1:], "wren"]
    assert said == [*(("tawny", each) for each in verdicts), *((name, "yes") for name in names)]

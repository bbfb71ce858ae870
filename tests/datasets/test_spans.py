import pytest

from acoustic_rot import AcousticRotError, AcousticRotWarning
from acoustic_rot.datasets.layouts import Reader

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = [("a.wav", (0, 2.5), "city park", "a.wav"), ("a.wav", (2.5, 70), "bus", "a.wav")]
LIST = "file,start,end,label\na.wav,0,2.5,city park\na.wav,2.5,70,bus\n"
AUDACITY = "0.000000\t2.500000\tcity park\n2.500000\t70.000000\tbus\n"
RAVEN = (
    "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tAnnotation\n"
    "1\tWaveform 1\t1\t0\t2.5\t0\tcity park\n1\tSpectrogram 1\t1\t0\t2.5\t0\tcity park\n"
    "2\tSpectrogram 1\t1\t2.5\t70\t0\tbus\n"
)


def spans(root, files, name=""):
    for file, text in ({"a.wav": ""} | files).items():
        (root / file).parent.mkdir(exist_ok=True)
        (root / file).write_bytes(text if isinstance(text, bytes) else text.encode())
    return [(c.file, c.source.span, c.label, c.group) for c in Reader().read(root / name).clips]


@pytest.mark.parametrize(
    "text",
    [
        LIST,
        *(
            LIST.replace("start,end", names)
            for names in ("onset,offset", "start_time,end_time", "Begin (s),Stop (s)")
        ),
        LIST.replace(",", ";").replace("2.5", "2,5"),
        LIST.replace("70", "1:10"),
        LIST.partition("\n")[2],
        "a.wav 0.0 2.5 city park\na.wav 2.5 70.0 bus",
        "a.wav\tcity park\t0\t2.5\na.wav\tbus\t2.5\t70",
    ],
)
def test_lists_of_spans(tmp_path, text):
    assert spans(tmp_path, {"list.csv": text}, "list.csv") == EXPECTED


def test_whole_seconds_without_a_header_are_times_and_numbered_classes_are_not(tmp_path):
    found = spans(tmp_path, {"l.csv": "a.wav,0,2,bus\nb.wav,2,4,car"}, "l.csv")
    assert [row[1:3] for row in found] == [((0, 2), "bus"), ((2, 4), "car")]
    found = spans(tmp_path, {"l.csv": "a.wav,0,1.0,x\nb.wav,1,1.0,y\nc.wav,1,2.0,z"}, "l.csv")
    assert [row[1:3] for row in found] == [(None, "0"), (None, "1"), (None, "1")]


@pytest.mark.parametrize(
    "text, message",
    [
        (LIST.replace("2.5,70", "70,2.5"), "line 3: expected a start and a later end"),
        (LIST.replace("2.5,70", "2.5,"), "line 3: expected a start and a later end"),
        (LIST.replace("2.5,70", "nan,inf"), "line 3: expected a start and a later end"),
        (LIST.replace("start,end", "start_ms,end_ms"), "line 1: .* in seconds"),
        (LIST.replace("start,end", "offset,duration"), "line 1: .*start and end"),
        (LIST + "a.wav,0,2.5,bus", "line 4: gives a.wav the label 'bus'"),
        ("a.wav\thome\t0.5\t2.5\tdishes", "add a header"),
    ],
)
def test_bad_spans(tmp_path, text, message):
    with pytest.raises(AcousticRotError, match=message):
        spans(tmp_path, {"list.csv": text}, "list.csv")


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.txt", AUDACITY),
        ("a.wav.txt", AUDACITY.replace(".", ",").encode("utf-16")),
        ("a_labels.txt", AUDACITY.replace("park\n", "park\n\\\t100.0\t900.0\n")),
        ("a.Table.1.selections.txt", RAVEN),
        ("a.selections.txt", RAVEN.replace("Annotation", "Species").replace("\n", "\r\n")),
    ],
)
@pytest.mark.parametrize("directly", [False, True])
def test_annotations_beside_their_audio(tmp_path, name, text, directly):
    assert spans(tmp_path, {name: text, "notes.txt": "2 days"}, name * directly) == EXPECTED


def test_a_raven_table_over_several_files(tmp_path):
    table = "Begin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tclass\n"
    table += "1\t3\ta.wav\t1\tx\n604\t606.5\tb.wav\t4\ty\n"
    found = spans(tmp_path, {"night.selections.txt": table, "b.wav": ""})
    assert [row[:2] for row in found] == [("a.wav", (1, 3)), ("b.wav", (4, 6.5))]


@pytest.mark.parametrize(
    "files, message",
    [
        ({"b.wav": ""}, "no annotations: b.wav"),
        ({"c.txt": AUDACITY}, r"no recording of their name.*c\.txt"),
        ({"a.txt": AUDACITY + "3.0\t3.0\tclick\n4.0\t5.0\t\n"}, "line 3, .*line 4"),
    ],
)
def test_what_annotations_leave_out_is_mentioned(tmp_path, files, message):
    with pytest.warns(AcousticRotWarning, match=message):
        assert spans(tmp_path, {"a.txt": AUDACITY} | files) == EXPECTED


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    with pytest.raises(AcousticRotError, match="line 1: expected a start"):
        spans(tmp_path, {"a.txt": AUDACITY.replace("0.000000", "#DIV/0!", 1)})

import csv
import json
import shutil
import subprocess

import numpy as np
import pytest
from libsvm import svmutil
from scipy.io import loadmat
from sklearn.svm import SVC

from acoustic_rot import FeatureExtractor, MixtureFitter, pairwise_distances
from acoustic_rot.workflow.synthetic import write_scenes


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    folder = tmp_path_factory.mktemp("others")
    write_scenes(folder, recordings=3, clips=1, seconds=1, seed=1)
    return folder


@pytest.fixture
def export(cli, scenes, others, tmp_path):
    def write(suffix):
        path = tmp_path / f"k{suffix}"
        assert cli("kernel", scenes, "--test", others, "--tau", 50, "--out", path).status == 0
        return path

    return write


def test_npz_holds_the_kernel_in_file_order(export, scenes):
    stored = np.load(export(".npz"))
    listed = [line.split("\t") for line in (scenes / "meta.txt").read_text().splitlines()]
    assert np.c_[stored["files"], stored["labels"]].tolist() == listed
    frames = FeatureExtractor().transform([scenes / name for name, _ in listed])
    distances = pairwise_distances(MixtureFitter().transform(frames))
    np.testing.assert_array_equal(stored["distances"], distances)
    np.testing.assert_allclose(stored["kernel"], np.exp(-distances / 50))
    assert stored["test_kernel"].shape == (15, 40)
    settings = json.loads(str(stored["settings"]))
    assert settings["regularizer"] == "hell"
    assert settings["lam"] == 100
    assert settings["tau"] == 50
    assert stored["version"] == 1


def test_mat_and_csv_hold_the_same(export):
    expected, matlab, path = (
        np.load(export(".npz")),
        loadmat(export(".mat"), squeeze_me=True),
        export(".csv"),
    )
    for name in ("kernel", "distances", "files", "labels", "test_kernel", "test_files"):
        assert matlab[name].tolist() == expected[name].tolist()
    for prefix, file in (("", path), ("test_", path.with_suffix(".test.csv"))):
        header, *rows = csv.reader(file.read_text().splitlines())
        assert header[2:] == expected["files"].tolist()
        np.testing.assert_array_equal(
            np.array(rows)[:, 2:].astype(float), expected[f"{prefix}kernel"]
        )


def test_libsvm_predicts_as_our_svc_does(export):
    stored, path = np.load(export(".npz")), export(".libsvm")
    ours = SVC(kernel="precomputed", C=100).fit(stored["kernel"], stored["labels"])
    problem = svmutil.svm_problem(*svmutil.svm_read_problem(str(path)), isKernel=True)
    theirs = svmutil.svm_train(problem, "-t 4 -c 100 -q")
    test = svmutil.svm_read_problem(str(path.with_suffix(".test.libsvm")))
    classes = json.loads(path.with_name("k.libsvm.json").read_text())["classes"]
    predicted = [classes[int(number) - 1] for number in svmutil.svm_predict(*test, theirs, "-q")[0]]
    assert predicted == ours.predict(stored["test_kernel"]).tolist()
    assert len(set(predicted)) > 2


def test_the_best_preset_warns_that_labels_shaped_the_kernel(cli, scenes, tmp_path):
    done = cli("kernel", scenes, "--preset", "best", "--out", tmp_path / "k.npz")
    assert "learned from the labels" in done.err
    assert np.load(tmp_path / "k.npz")["kernel"].shape == (40, 40)


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("k.txt", [], "must end in one of"),
        ("k.npz", ["--lam", "1,2"], "lam: a kernel takes one value"),
    ],
)
def test_bad_requests(cli, scenes, tmp_path, name, options, message):
    done = cli("kernel", scenes, "--out", tmp_path / name, *options)
    assert done.status == 1
    assert message in done.err


def test_an_earlier_test_kernel_does_not_stay_beside_a_new_kernel(export, cli, tones):
    path = export(".csv")
    cli("kernel", tones, "--out", path)
    assert not path.with_suffix(".test.csv").exists()


def test_names_in_any_script_survive_a_mat_file(cli, tones, tmp_path):
    labels = ["café", "公園", "🐦 song"]
    rows = (f"{path},{labels[k // 6]}\n" for k, path in enumerate(sorted(tones.glob("*/*"))))
    (tmp_path / "l.csv").write_text("".join(rows), encoding="utf-8")
    cli("kernel", tmp_path / "l.csv", "--out", tmp_path / "k.mat")
    assert loadmat(tmp_path / "k.mat", squeeze_me=True)["classes"].tolist() == labels
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    script = "load k.mat; printf('%s|', classes{:}); printf('%d', size(kernel, 1))"
    done = subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.decode().split("|") == [*labels, "18"]

"""CLAP on ONNX Runtime. The first run downloads laion/clap-htsat-fused (614 MB)."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import soxr
from helpers import call, needs_clap, tone
from scipy.special import softmax

from acoustic_rot.encoders.networks import loading
from acoustic_rot.encoders.networks.clap.graph import Graph, Linear, Weights, runner
from acoustic_rot.encoders.networks.finding import find_checkpoint
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.errors import AcousticRotError

pytestmark = needs_clap
NAME = "laion/clap-htsat-fused"
RATE = 48_000
TEXTS = ["a dog barks", "rain", "wind", "Ein Glöckchen läutet 🔔", "", "a long siren, " * 300]


def cosines(first, second):
    return (
        (first * second).sum(-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
    )


def at_the_standard_level(samples):
    samples = samples - samples.mean()
    energy = np.cumsum(np.r_[0, samples**2])
    return (samples * 0.1 / np.sqrt((energy[RATE:] - energy[:-RATE]).max() / RATE)).astype("f")


def chirps(seconds, seed=0):
    """Rising calls over faint noise."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    calls = np.sin(2 * np.pi * (2000 + 3000 * (time % 0.4)) * (time % 0.4)) * (time % 0.8 < 0.3)
    return (0.2 * calls + rng.normal(0, 0.003, len(time))).astype(np.float32)


def embeddings(network, samples, rate=RATE, floor_db=np.inf):
    pieces = network.fast().pieces(samples, rate, floor_db=floor_db)
    return np.array([piece.embedding for piece in pieces])


@pytest.fixture(scope="module")
def real():
    return open_clap(NAME)


@pytest.fixture(scope="module")
def theirs(real):
    """Functions that give transformers' embeddings of a clip at 48 kHz, and of a text."""
    hf = pytest.importorskip("transformers", reason="needs the extra: pip install '.[embed]'")
    import torch

    torch.set_num_threads(1)
    folder = find_checkpoint(NAME, None)[0].weights[0].parent
    real.text_vectors(["This fetches the tokenizer, if an earlier download left it out."])
    model = hf.ClapModel.from_pretrained(folder).eval().requires_grad_(False)
    extractor = hf.ClapFeatureExtractor.from_pretrained(folder)
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_file=str(folder / "tokenizer.json"))

    def of_audio(samples):
        inputs = extractor(samples, sampling_rate=RATE, return_tensors="pt")
        inputs["is_longer"][:] = False
        return model.get_audio_features(**inputs).pooler_output[0].numpy()

    def of_text(text):
        inputs = tokenizer(text, truncation=True, max_length=512, return_tensors="pt")
        return model.get_text_features(input_ids=inputs.input_ids).pooler_output[0].numpy()

    return of_audio, of_text


@pytest.mark.parametrize("seconds", [3.3, 10])
def test_single_precision_audio_agrees_with_transformers(real, theirs, seconds):
    backbone = loading.shared(NAME, real.fingerprint, loading.load_backbone)
    project = Weights(find_checkpoint(NAME, None)[0].weights).projection("audio_projection")
    ours = project(backbone.last_stage(clip := chirps(seconds)).mean(axis=(0, 1)))
    assert cosines(ours, theirs[0](clip)) > 0.9999


def test_the_fast_path_agrees_with_transformers(real, theirs):
    for clip in map(at_the_standard_level, (chirps(5), tone(300, 5, rate=RATE))):
        assert cosines(embeddings(real, clip)[0], theirs[0](clip)) > 0.98


def test_the_fast_path_agrees_with_transformers_on_real_recordings(real, theirs, shared):
    for path in sorted((shared / "data" / "esc10").glob("*/*.ogg"))[::40]:
        samples, rate = soundfile.read(path, always_2d=True)
        # It must last exactly 5 s, or transformers would add digital silence that we do not.
        clip = np.resize(soxr.resample(samples.mean(axis=1), rate, RATE), 5 * RATE)
        clip = at_the_standard_level(clip)
        assert cosines(embeddings(real, clip)[0], theirs[0](clip)) > 0.98, path.name


def test_text_agrees_with_transformers(real, theirs):
    expected = np.array(list(map(theirs[1], TEXTS)))
    assert cosines(real.text_vectors(TEXTS), expected).min() > 0.9999


def test_sounds_and_words_share_a_space(real, shared):
    folders = sorted(path for path in (shared / "data" / "esc10").iterdir() if path.is_dir())
    words = real.text_vectors([f"The sound of {each.name[6:].lower()}" for each in folders])
    clips = (soundfile.read(min(each.glob("*.ogg")), always_2d=True) for each in folders)
    sounds = np.array([embeddings(real, clip[:, 0], rate, 80)[0] for clip, rate in clips])
    assert ((sounds @ words.T).argmax(axis=1) == np.arange(10)).sum() >= 8


def test_gain_offset_rate_and_rounding_hardly_matter(real):
    clip = soxr.resample(chirps(5), RATE, 16_000)
    clip[:30_000] = 0
    usual = embeddings(real, clip, 16_000, floor_db=80)
    higher = soxr.resample(clip, 16_000, 44_100)
    for other, rate in [
        (clip * 1e-6, 16_000),
        (clip * 300, 16_000),
        (clip + 0.2, 16_000),
        (np.rint(higher * 2**15) / 2**15, 44_100),
    ]:
        assert cosines(embeddings(real, other, rate, floor_db=80), usual) > 0.99


@pytest.mark.parametrize(("length", "rate"), [(1, 8000), (1, 384_000), (50, 100), (900, 44_100.5)])
@pytest.mark.parametrize("gain", [0, 1e-30, 1e15])
def test_any_sound_gives_a_unit_vector(small_clap, length, rate, gain):
    samples = (gain * np.random.default_rng(0).normal(size=length)).astype(np.float32)
    (vector,) = embeddings(open_clap(small_clap), samples, rate)
    assert np.linalg.norm(vector) == pytest.approx(1)


@pytest.mark.parametrize(("seconds", "count"), [(0.3, 1), (5.2, 1), (5.3, 2), (10, 2), (23, 5)])
def test_a_clip_is_heard_whole(small_clap, seconds, count):
    pieces = list(open_clap(small_clap).fast().pieces(tone(300, seconds, rate=8000), 8000))
    times = np.sort(np.concatenate([[0, seconds], *(piece.times for piece in pieces)]))
    assert len(pieces) == count
    assert np.diff(times).max() < 0.011


def test_threads_give_the_very_same_vectors(real):
    clips = [call(kind, np.random.default_rng(0)) for kind in ["wren", "owl"] * 2]
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(lambda clip: embeddings(real, clip, 22_050), clips))
    np.testing.assert_array_equal(together, [embeddings(real, clip, 22_050) for clip in clips])


def test_quantized_products_cannot_overflow_on_a_processor_without_vnni():
    from onnx import load_from_string, numpy_helper

    graph, weight = Graph(1e-5, is_quantized=True), np.tile(np.float32([[1], [-1]]), (4, 96))
    output = graph.linear("input", Linear(weight, np.zeros(8, np.float32)))
    model = graph.serialized((2, 96), [output])
    constants = map(numpy_helper.to_array, load_from_string(model).graph.initializer)
    (steps,) = (each for each in constants if each.dtype == np.int8)
    assert 2 * 255 * np.abs(steps.astype(int)).max() < 2**15
    inputs = np.ones((2, 96), np.float32)
    np.testing.assert_allclose(runner(model, {})(inputs)[0], inputs @ weight.T, rtol=1e-5)


def test_quantized_attention_is_a_softmax_without_the_exponential():
    """ONNX Runtime's exponential is the one operator that rounds differently with AVX-512."""
    graph = Graph(1e-5, is_quantized=True)
    model = graph.serialized((64, 24), [graph.attention("input", (1, 64), 1, 8)])
    assert b"Softmax" not in model
    inputs = np.random.default_rng(0).normal(0, 2, (64, 24)).astype(np.float32)
    queries, keys, values = np.split(inputs, 3, axis=1)
    expected = softmax(queries @ keys.T, axis=1) @ values
    np.testing.assert_allclose(runner(model, {})(inputs)[0], expected, atol=1e-4)


def test_it_needs_no_pytorch_and_reports_to_nobody(small_clap, tmp_path):
    program = (
        "import os, sys, numpy\n"
        "sys.modules['torch'] = sys.modules['transformers'] = None\n"
        "def check(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'onnxruntime':\n"
        "        print(os.environ.get('ORT_DISABLE_TELEMETRY'))\n"
        "        os.environ['ORT_DISABLE_TELEMETRY'] = '1'\n"
        "sys.addaudithook(check)\n"
        "from acoustic_rot.encoders.networks.network import open_clap\n"
        "print(len(list(open_clap(sys.argv[1]).fast().pieces(numpy.ones(99), 8000))))"
    )
    environment = {key: value for key, value in os.environ.items() if not key.startswith("ORT_")}
    command = [sys.executable, "-c", program, small_clap]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (done.stdout.split(), done.stderr) == (["1", "1"], "")


def set_audio(folder, **changes):
    config = json.loads((folder / "config.json").read_bytes())
    config["audio_config"] |= changes
    (folder / "config.json").write_text(json.dumps(config))


def change_weights(folder, change):
    from safetensors.numpy import load, save_file

    path = folder / "model.safetensors"
    save_file(change(load(path.read_bytes())), path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: os.truncate(f / "model.safetensors", 50_000), "cannot be loaded"),
        (lambda f: set_audio(f, depths=[2, 1, 1, 1]), "do not fit its config.json"),
        (lambda f: set_audio(f, depths=[1, 0, 1, 1]), "do not fit its config.json"),
        (lambda f: set_audio(f, window_size=4), "only 8 is supported"),
        (lambda f: set_audio(f, num_attention_heads=[2] * 4), "do not fit its config.json"),
        (lambda f: change_weights(f, lambda t: {k: v * np.nan for k, v in t.items()}), "NaN"),
        (lambda f: change_weights(f, lambda t: {k: t[k] for k in t if "query.b" not in k}), "fit"),
    ],
)
def test_a_damaged_folder_is_explained(small_clap, tmp_path, monkeypatch, damage, message):
    monkeypatch.setattr(loading, "_LOADED", {})
    damage(folder := shutil.copytree(small_clap, tmp_path / "copy"))
    with pytest.raises(AcousticRotError, match=f"copy: .*{message}"):
        embeddings(open_clap(folder), chirps(1))

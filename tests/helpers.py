"""Small data for the tests."""

import csv
import importlib.util
import json
import os
import signal
import sys
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
import pytest
import soundfile

from acoustic_rot import Index, Mixture
from acoustic_rot.datasets.interval_labels import label_intervals

COMMAND = [sys.executable, "-m", "acoustic_rot"]
# On Windows, SIGTERM ends a process at once.
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
posix_only = pytest.mark.skipif(
    os.name == "nt", reason="needs POSIX's signals, pipes, links or names"
)
PITCHES = {"low": 200, "middle": 1000, "high": 5000}
ONE_POINT = ["--lam", "100", "--tau", "100", "--C", "100"]
PAPER_NAMES = [
    *["fdlog", "bskl", "beta:0.5", "bis", "lpqn:0.1", "lpqn:0.5", "lpqn:0.9"],
    *["lpn:1.1", "lpn:1.5", "lpn:2", "hell"],
]
ALL_NAMES = [*PAPER_NAMES, "euc", "lpn:3"]


class Finished(NamedTuple):
    status: int
    out: str
    err: str


needs_clap = pytest.mark.skipif(
    not importlib.util.find_spec("onnxruntime"), reason="needs: pip install '.[pretrained]'"
)


def expecting(*patterns):
    """A mark under which any warning of ours fails a test, unless it matches one of these."""
    return pytest.mark.filterwarnings(
        "error::acoustic_rot.AcousticRotWarning", *(f"ignore:.*{each}" for each in patterns)
    )


def tone(pitch, seconds=1.0, seed=0, rate=44_100):
    time = np.arange(int(seconds * rate)) / rate
    noise = np.random.default_rng(seed).standard_normal(len(time))
    return 0.3 * np.sin(2 * np.pi * pitch * time) + 0.02 * noise


def write_audio(path, samples, rate=44_100, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, **options)
    return path


def halves(samples, rate):
    """The network of the stored model v3-function."""
    parts = np.array_split(samples, max(1, round(10 * len(samples) / rate)))
    return np.array([[np.std(part), np.std(np.diff(part))] for part in parts])


def call(kind, rng, rate=22_050):
    """A third of a second: a wren rises from 3 kHz, and an owl hoots at 600 Hz."""
    time = np.arange(rate // 3) / rate
    pitch, glide = {"wren": (3000, 1.0), "owl": (600, 0.0)}[kind]
    phase = 2 * np.pi * pitch * rng.uniform(0.95, 1.05) * time * (1 + glide * time)
    return rng.uniform(0.05, 0.15) * np.hanning(len(time)) * np.sin(phase)


def write_field(path, seed, seconds=20, rate=22_050):
    """Noise with a wren and then an owl. Returns their starts."""
    rng = np.random.default_rng(seed)
    samples = rng.uniform(0.005, 0.01) * rng.standard_normal(seconds * rate)
    starts = {"wren": rng.uniform(0.1, 0.3) * seconds, "owl": rng.uniform(0.6, 0.8) * seconds}
    for kind, start in starts.items():
        sound = call(kind, rng, rate)
        samples[round(start * rate) :][: len(sound)] += sound
    write_audio(path, samples, rate)
    return starts


class Card(NamedTuple):
    """A folder with `card/` and `card.index`, and the calls' starts by the files' names."""

    folder: Path
    starts: dict

    @property
    def index(self):
        return self.folder / "card.index"

    def holds(self, file, start, end, label):
        return float(start) < self.starts[Path(file).name][label] + 1 / 6 < float(end)

    def mark(self, name, label, verdict="yes"):
        start = self.starts[name][label]
        return [self.folder / "card" / name, start, start + 1 / 3, label, "", verdict]


def right(card, hits):
    """Return how many of the hits hold a call of their class."""
    return sum(card.holds(*hit[:4]) for hit in hits)


def verdict_table(card, path, labels=("wren", "owl")):
    """Write a table with one example of each class, and true verdicts on its next 24 hits."""
    rows = [card.mark("day0.wav", label) for label in labels]
    for _ in range(2):
        hits = Index.load(card.index).find(write_table(path, rows), top=12)
        rows += [[*hit, "yes" if card.holds(*hit[:4]) else "no"] for hit in hits]
    return write_table(path, rows)


def write_table(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["file", "start", "end", "label", "score", "verdict"], *rows])
    return path


def read_table(path, **dialect):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, **dialect))


def knowledge(dataset, clip=0, seconds=6):
    """For each class, a letter for each second: Y, n, or a dot for not known."""
    classes, bounds = dataset.labels.classes, np.arange(seconds)[:, None] + [0.0, 1.0]
    holds, known = label_intervals(dataset.clips[clip], bounds, classes, "background")
    letters = np.where(holds, "Y", np.where(known, "n", "."))
    return dict(zip(classes.tolist(), map("".join, letters.T), strict=True))


def random_problem(seed, m=5, n=7):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.full(m, 3.0)), rng.dirichlet(np.full(n, 3.0)), rng.random((m, n))


def random_mixtures(seed, count, sizes=(3, 4, 5), dimensions=4):
    rng = np.random.default_rng(seed)
    return [
        Mixture(
            rng.dirichlet(np.full(k, 3.0)),
            rng.normal(0, 2, (k, dimensions)),
            rng.uniform(0.5, 2, (k, dimensions)),
        )
        for k in rng.choice(sizes, count)
    ]


def encode(path, samples, codec, rate=44_100, container=None, bit_rate=96_000, **options):
    """Write mono samples through FFmpeg; `options` are the container's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", format=container, options=options) as file:
        stream = file.add_stream(codec, rate=rate, layout="mono")
        stream.bit_rate = bit_rate
        frame = av.AudioFrame.from_ndarray(samples[None].astype("f4"), "fltp", "mono")
        frame.rate, frame.pts = rate, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def write_tau(root):
    """Tones under the names and lists of TAU 2022, with DCASE 2024's splits beside them."""
    rows = {}
    places = product({"bus": 200, "park": 1000, "tram": 1100}.items(), ("lyon", "vienna"), range(3))
    for number, ((scene, pitch), city, place) in enumerate(places):
        for device in ("a", "b", "s4") if place == 2 else ("a", "b"):
            name = f"audio/{scene}-{city}-{number}-{100 + number}-0-{device}.wav"
            write_audio(root / name, tone(pitch * (1 + place / 20), seed=len(rows)))
            rows[name, scene, f"{city}-{number}", device] = place
    lists = {
        "meta.csv": ((0, 1, 2), 4),
        "evaluation_setup/fold1_train.csv": ((0, 1), 2),
        "evaluation_setup/fold1_test.csv": ((2,), 1),
        "evaluation_setup/fold1_evaluate.csv": ((2,), 2),
        "split_setup/split50.csv": ((0,), 2),
        "split_setup/split100.csv": ((0, 1), 2),
        "split_setup/test.csv": ((2,), 2),
    }
    for name, (wanted, width) in lists.items():
        table = [("filename", "scene_label", "identifier", "source_label")]
        table += [row for row, place in rows.items() if place in wanted]
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text("".join("\t".join(row[:width]) + "\n" for row in table))
    return root


def clarabel():
    """Its name for CVXPY. It needs a Windows library that Wine 8 lacks."""
    pytest.importorskip("clarabel", exc_type=ImportError)
    return "CLARABEL"


def write_small_clap(folder, width=4):
    """CLAP's encoders of audio and text, with random weights and one block a stage."""
    from safetensors.numpy import save_file
    from tokenizers import Tokenizer, models, pre_tokenizers

    rng, tensors = np.random.default_rng(0), {}

    def add(name, outputs, *inputs, prefix="audio_model.audio_encoder."):
        weight = rng.normal(size=(outputs, *inputs)) / np.prod(inputs) ** 0.5
        tensors[f"{prefix}{name}.weight"] = weight if inputs else np.ones(outputs)
        tensors[f"{prefix}{name}.bias"] = rng.normal(0, 0.1, outputs)

    add("batch_norm", 64)
    add("patch_embed.proj", width, 1, 4, 4)
    add("patch_embed.norm", width)
    others = {
        "batch_norm.running_mean": np.full(64, -10.0),
        "batch_norm.running_var": np.full(64, 400.0),
    }
    for stage, size in enumerate((width * 2 ** np.arange(4)).tolist()):
        block = f"layers.{stage}.blocks.0"
        for name in "layernorm_before", "layernorm_after":
            add(f"{block}.{name}", size)
        for name in "self.query", "self.key", "self.value", "output.dense":
            add(f"{block}.attention.{name}", size, size)
        add(f"{block}.intermediate.dense", 4 * size, size)
        add(f"{block}.output.dense", size, 4 * size)
        others[f"{block}.attention.self.relative_position_bias_table"] = rng.normal(size=(225, 1))
        add(f"layers.{stage}.downsample.norm", 4 * size)
        add(f"layers.{stage}.downsample.reduction", 2 * size, 4 * size)
    add("norm", size)
    add("linear1", 16, size, prefix="audio_projection.")
    add("linear2", 16, 16, prefix="audio_projection.")
    text = partial(add, prefix="text_model.")
    for name, count in {"word": 256, "position": 66, "token_type": 1}.items():
        text(f"embeddings.{name}_embeddings", count, 12)
    for name in "self.query", "self.key", "self.value", "output.dense":
        text(f"encoder.layer.0.attention.{name}", 12, 12)
    for name in "encoder.layer.0.intermediate", "encoder.layer.0.output", "pooler":
        text(f"{name}.dense", 12, 12)
    for name in "embeddings", "encoder.layer.0.attention.output", "encoder.layer.0.output":
        text(f"{name}.LayerNorm", 12)
    add("linear1", 16, 12, prefix="text_projection.")
    add("linear2", 16, 16, prefix="text_projection.")
    tensors |= {f"audio_model.audio_encoder.{name}": own for name, own in others.items()}
    save_file({k: v.astype(np.float32) for k, v in tensors.items()}, folder / "model.safetensors")
    audio = {"depths": [1] * 4, "num_attention_heads": [1] * 4, "hidden_size": size}
    config = {"model_type": "clap", "audio_config": audio, "text_config": {"num_hidden_layers": 1}}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "preprocessor_config.json").write_text('{"frequency_min": 50}')
    letters = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({letter: at for at, letter in enumerate(letters)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel()
    tokenizer.save(str(folder / "tokenizer.json"))
    return folder

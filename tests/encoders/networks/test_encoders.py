"""All that needs PyTorch is in this file, so that only one test process imports it."""

import hashlib
import importlib.util
import json
import logging
import os
import pickle
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soxr

from acoustic_rot.encoders.networks import loading
from acoustic_rot.encoders.networks.families import FAMILIES
from acoustic_rot.encoders.networks.network import open_network
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.store import digest

pytestmark = [
    pytest.mark.skipif(
        not (importlib.util.find_spec("torch") and importlib.util.find_spec("transformers")),
        reason="needs the extra: pip install '.[embed]'",
    ),
    # From the tests' own feature extractors.
    pytest.mark.filterwarnings("ignore:At least one mel filter"),
]

TINY = "openai/whisper-tiny"
WAVEFORM = ["wav2vec2", "hubert", "wavlm"]
KINDS = ["whisper", *WAVEFORM, "ast", "clap", "fused clap"]
SMALL = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2}


def sound(length, seed=0):
    swell = np.linspace(0.01, 0.5, length)
    return (swell * np.random.default_rng(seed).uniform(-1, 1, length)).astype(np.float32)


def build(kind):
    """A small network with random weights, with the head that published ones have."""
    import transformers as hf

    if kind == "whisper":
        config = hf.WhisperConfig(
            d_model=16, encoder_attention_heads=2, decoder_attention_heads=2, decoder_layers=1,
            encoder_ffn_dim=16, decoder_ffn_dim=16, max_source_positions=100, init_std=0.2,
        )  # fmt: skip
        return hf.WhisperModel(config), hf.WhisperFeatureExtractor(chunk_length=2)
    if kind in WAVEFORM:
        config = hf.AutoConfig.for_model(
            kind, intermediate_size=16, conv_dim=[8] * 7, num_conv_pos_embedding_groups=2, **SMALL
        )
        return hf.AutoModelForCTC.from_config(config), hf.Wav2Vec2FeatureExtractor()
    if kind == "ast":
        config = hf.ASTConfig(intermediate_size=16, max_length=206, **SMALL)
        model = hf.ASTForAudioClassification(config)
        for table in model.base_model.embeddings.parameters(recurse=False):
            table.data.normal_()  # they start at zero, which would hide a wrong cut
        return model, hf.ASTFeatureExtractor(max_length=206)
    fused = kind == "fused clap"
    audio = {
        "patch_embeds_hidden_size": 4, "hidden_size": 32, "depths": [1] * 4,
        "num_attention_heads": [1] * 4, "enable_fusion": fused,
    }  # fmt: skip
    text = SMALL | {"vocab_size": 10, "intermediate_size": 16}
    model = hf.ClapModel(hf.ClapConfig(audio_config=audio, text_config=text))
    return model, hf.ClapFeatureExtractor(truncation="fusion" if fused else "rand_trunc")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Gives the folder, model and extractor of a kind. Do not change them."""
    import torch

    torch.set_num_threads(1)
    made = {}

    def get(kind):
        if kind not in made:
            torch.manual_seed(0)
            folder = tmp_path_factory.mktemp("network")
            model, extractor = build(kind)
            model.save_pretrained(folder)
            extractor.save_pretrained(folder)
            made[kind] = folder, model.eval().requires_grad_(False), extractor
        return made[kind]

    return get


@pytest.fixture
def folder(saved, tmp_path, monkeypatch):
    """A small wav2vec2 that a test may change, and that is not yet loaded."""
    monkeypatch.setattr(loading, "_LOADED", {})
    return Path(shutil.copytree(saved("wav2vec2")[0], tmp_path / "network"))


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | changes))


def change_a_weight(folder):
    path = folder / "model.safetensors"
    content = bytearray(path.read_bytes())
    content[-4] ^= 1
    path.write_bytes(content)


def inputs_of(extractor, clip, **options):
    return extractor(clip, sampling_rate=extractor.sampling_rate, return_tensors="pt", **options)


def in_fives(states):
    stacked = np.concatenate(states)
    return stacked.reshape(len(states), -1, 5, stacked.shape[2]).mean(axis=2)


def assert_same(ours, theirs):
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_the_real_whisper_tiny_agrees_with_transformers():
    import transformers as hf

    network, clip = open_network(TINY), sound(48_000)
    assert network.name == TINY
    assert network.layers == 4
    assert network.cacheable
    (ours,) = network.vectors([clip], 16_000)

    encoder = hf.WhisperModel.from_pretrained(TINY, local_files_only=True).encoder
    encoder.requires_grad_(False)
    encoder.config.max_source_positions = encoder.embed_positions.num_embeddings = 150
    extractor = hf.WhisperFeatureExtractor.from_pretrained(TINY, local_files_only=True)
    inputs = inputs_of(extractor, clip, max_length=len(clip))
    assert_same(ours, in_fives(encoder(**inputs, output_hidden_states=True).hidden_states[1:]))


def test_whisper_agrees_with_transformers_on_each_chunk(saved):
    folder, model, extractor = saved("whisper")
    clip = sound(64_000)
    expected = []
    for half in np.split(clip, 2):
        output = model.encoder(**inputs_of(extractor, half), output_hidden_states=True)
        expected.append(in_fives(output.hidden_states[1:]))
    assert_same(open_network(folder).vectors([clip], 16_000)[0], np.concatenate(expected, axis=1))


@pytest.mark.parametrize("kind", WAVEFORM)
def test_waveform_families_agree_with_transformers(saved, kind):
    folder, model, extractor = saved(kind)
    clip = sound(16_080)  # 50 frames
    states = model(**inputs_of(extractor, clip), output_hidden_states=True).hidden_states
    assert_same(open_network(folder).vectors([clip], 16_000)[0], in_fives(states[1:]))


@pytest.mark.parametrize(("frames", "columns"), [(206, 20), (96, 9)])
def test_ast_agrees_with_transformers_built_for_the_clips_length(saved, frames, columns):
    import torch
    import transformers as hf

    folder, model, _ = saved("ast")
    weights = model.base_model.state_dict()
    kept = [0, 1] + [2 + 20 * band + column for band in range(12) for column in range(columns)]
    weights["embeddings.position_embeddings"] = weights["embeddings.position_embeddings"][:, kept]
    short = hf.ASTModel(hf.ASTConfig(intermediate_size=16, max_length=frames, **SMALL)).eval()
    short.load_state_dict(weights)
    clip = sound(240 + 160 * frames)
    with torch.no_grad():
        inputs = inputs_of(hf.ASTFeatureExtractor(max_length=frames), clip)
        states = short(**inputs, output_hidden_states=True).hidden_states[1:]
    expected = np.concatenate(states)[:, 2:].reshape(4, 12, columns, 16).mean(axis=1)
    assert_same(open_network(folder).vectors([clip], 16_000)[0], expected)


@pytest.mark.parametrize("kind", ["clap", "fused clap"])
def test_clap_agrees_with_transformers_and_drops_the_filling(saved, kind):
    folder, model, extractor = saved(kind)
    clip = sound(240_000)
    inputs = inputs_of(extractor, clip)
    inputs["is_longer"][:] = False
    state = model.audio_model(**inputs).last_hidden_state.numpy()
    expected = state.mean(axis=2).transpose(0, 2, 1)[:, :16]
    assert_same(open_network(folder).vectors([clip], 48_000)[0], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_clip_does_not_depend_on_its_batch(saved, kind):
    network = open_network(saved(kind)[0])
    quiet, loud, shortest = sound(4000) / 1000, sound(4000, seed=1), sound(320)
    together = network.vectors([loud, shortest, quiet], 8000)
    assert_same(together[2], network.vectors([quiet], 8000)[0])
    assert together[1].shape[:2] == (network.layers, 1)
    assert together[1].dtype == np.float32


def test_other_rates_are_resampled(saved):
    network, clip = open_network(saved("whisper")[0]), sound(44_100)
    resampled = soxr.resample(clip, 44_100, 16_000)
    assert_same(network.vectors([clip], 44_100)[0], network.vectors([resampled], 16_000)[0])


def test_threads_share_one_load_and_torch_keeps_to_one_thread(folder, monkeypatch):
    import torch

    loads, load = [], loading._model
    monkeypatch.setattr(loading, "_model", lambda *given: loads.append(1) or load(*given))
    network = open_network(folder)
    pickled = pickle.dumps(network)
    clips = [sound(8000 + 320 * seed, seed) for seed in range(8)]
    assert not loads

    def task(clip):
        torch.set_num_threads(2)
        (vectors,) = pickle.loads(pickled).vectors([clip], 16_000)
        return vectors, torch.get_num_threads()

    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(task, clips))
    for (vectors, count), alone in zip(results, network.vectors(clips, 16_000), strict=True):
        assert_same(vectors, alone)
        assert count == 1
    assert len(loads) == 1
    assert pickle.dumps(network) == pickled


def test_loading_is_silent(saved, monkeypatch, capfd, caplog):
    network = open_network(saved("ast")[0])
    monkeypatch.setattr(loading, "_LOADED", {})
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    capfd.readouterr()
    with warnings.catch_warnings(action="error"):
        network.vectors([sound(8000)], 16_000)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_weights_are_hashed_once_and_others_are_refused(folder, monkeypatch):
    stored = open_network(folder).fingerprint
    with monkeypatch.context() as patch:
        patch.delattr(hashlib, "file_digest")
        patch.chdir(folder.parent)
        assert open_network(folder.name, fingerprint=stored).name == str(folder)
    change_a_weight(folder)
    with pytest.raises(AcousticRotError, match="has other weights"):
        open_network(folder, fingerprint=stored)


def test_other_settings_give_another_cache_key(folder):
    before = open_network(folder)
    assert repr(open_network(folder)) == repr(before)
    edit_json(folder / "preprocessor_config.json", do_normalize=False)
    assert repr(open_network(folder)) != repr(before)
    with pytest.raises(AcousticRotError, match="settings differ"):
        before.vectors([sound(800)], 16_000)


def copy_of(saved, kind, tmp_path):
    return Path(shutil.copytree(saved(kind)[0], tmp_path / "copy"))


def edit_setting(folder, file, **changes):
    path = folder / f"{file}.json"
    nested = json.loads(path.read_text(encoding="utf-8")).get("audio_config")
    edit_json(path, **({"audio_config": nested | changes} if nested else changes))


@pytest.mark.parametrize(
    ("kind", "file", "key", "value"),
    [
        ("whisper", "preprocessor_config", "hop_length", 200),
        ("whisper", "config", "encoder_attention_heads", 4),
        ("hubert", "config", "do_stable_layer_norm", True),
        ("wavlm", "config", "max_bucket_distance", 100),
        ("ast", "preprocessor_config", "mean", 0.0),
        ("fused clap", "preprocessor_config", "frequency_min", 50),
        ("fused clap", "config", "hidden_act", "relu"),
    ],
)
def test_other_settings_are_refused(saved, tmp_path, kind, file, key, value):
    folder = copy_of(saved, kind, tmp_path)
    stored = open_network(folder).fingerprint
    edit_setting(folder, file, **{key: value})
    with pytest.raises(AcousticRotError, match=f"settings differ.*{key}"):
        open_network(folder, fingerprint=stored)


@pytest.mark.parametrize("kind", KINDS)
def test_the_defaults_are_those_of_transformers(saved, kind):
    _, model, extractor = saved(kind)
    family = FAMILIES[model.config.model_type]
    config = getattr(model.config, "audio_config", model.config)
    for ours, own in (family.config_defaults, config), (family.preprocessor_defaults, extractor):
        theirs = json.loads(type(own)().to_json_string())
        assert ours == {key: theirs.get(key, value) for key, value in ours.items()}


def test_settings_that_are_only_written_otherwise_are_the_same(saved, tmp_path):
    folder = copy_of(saved, "whisper", tmp_path)
    edit_setting(folder, "preprocessor_config", padding_value=1)
    stored = open_network(folder).fingerprint
    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    del config["activation_function"]
    config |= {"transformers_version": "4.27.0", "torch_dtype": "float32", "dropout": 0.3}
    (folder / "config.json").write_text(json.dumps(dict(reversed(config.items())), indent=7))
    (folder / "preprocessor_config.json").write_text('{"padding_value": 1.0, "new": true}')
    assert open_network(folder).fingerprint == stored


def test_a_stored_fingerprint_stays_valid(folder):
    (folder / "model.safetensors").write_bytes(b"weights")
    edit_setting(folder, "preprocessor_config", do_normalize=False)
    assert open_network(folder).fingerprint == (
        f"{digest(hashlib.sha256(b'weights').hexdigest())}:"
        '{"config": {"num_attention_heads": 2, "num_hidden_layers": 4}, '
        '"preprocessor": {"do_normalize": false}}'
    )


def test_shards_and_a_processors_settings_are_read(saved, tmp_path):
    whole, model, extractor = saved("wav2vec2")
    model.save_pretrained(tmp_path, max_shard_size="50KB")
    settings = {"feature_extractor": extractor.to_dict()}
    (tmp_path / "processor_config.json").write_text(json.dumps(settings))
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    clips = [sound(8000)]
    expected = open_network(whole).vectors(clips, 16_000)[0]
    assert_same(open_network(tmp_path).vectors(clips, 16_000)[0], expected)


def test_code_that_a_config_names_is_not_run(folder):
    ran = folder / "ran"
    (folder / "own.py").write_text(f"open({str(ran)!r}, 'w')")
    classes = {"AutoModel": "own.Model", "AutoConfig": "own.Config"}
    edit_json(folder / "config.json", auto_map=classes, attn_implementation="no such kernel")
    open_network(folder).vectors([sound(800)], 16_000)
    assert not ran.exists()


def only_pickled(folder):
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")


def pickled_shard(folder):
    only_pickled(folder)
    index = {"weight_map": {"weight": "pytorch_model.bin"}}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))


def nan_weights(folder):
    from safetensors.numpy import load, save_file

    path = folder / "model.safetensors"
    save_file({key: value * np.nan for key, value in load(path.read_bytes()).items()}, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "there is no such folder"),
        (only_pickled, "Pickled weights"),
        (pickled_shard, "Pickled weights"),
        (nan_weights, "NaN"),
        (lambda f: (f / "config.json").unlink(), "has no config.json"),
        (lambda f: (f / "config.json").write_text("{"), "config.json cannot be read"),
        (lambda f: (f / "preprocessor_config.json").unlink(), "has no preprocessor_config.json"),
        (lambda f: (f / "model.safetensors").write_text("cut short"), "cannot be loaded"),
        (lambda f: edit_json(f / "config.json", model_type="bert"), "'bert'.* not for audio"),
        (lambda f: edit_json(f / "config.json", num_hidden_layers=5), "do not fit"),
        (lambda f: edit_json(f / "config.json", intermediate_size=8), "do not fit"),
        (lambda f: edit_json(f / "config.json", num_hidden_layers=3), "do not fit"),
        (lambda f: edit_json(f / "config.json", conv_stride=[0] * 7), "cannot be run"),
        (lambda f: edit_setting(f, "preprocessor_config", sampling_rate=None), "cannot be run"),
    ],
)
def test_a_bad_folder_is_explained(folder, damage, message):
    damage(folder)
    with pytest.raises(AcousticRotError, match=message):
        open_network(folder).vectors([sound(800)], 16_000)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("whisper", {"feature_size": 128}),
        ("ast", {"num_mel_bins": 64}),
        ("fused clap", {"hop_length": 100}),
    ],
)
def test_the_preprocessor_of_another_network_is_explained(saved, tmp_path, kind, changes):
    folder = copy_of(saved, kind, tmp_path)
    edit_setting(folder, "preprocessor_config", **changes)
    with pytest.raises(
        AcousticRotError, match=r"copy: the network cannot be run: .*preprocessor_config\.json"
    ):
        open_network(folder).vectors([sound(8000)], 16_000)


def test_a_size_is_measured_where_the_config_does_not_give_it(saved, tmp_path):
    folder = copy_of(saved, "clap", tmp_path)
    edit_setting(folder, "config", hidden_size=99)
    assert open_network(folder).has_size(32)
    assert not open_network(folder).has_size(31)


@pytest.fixture
def hub(folder, tmp_path, monkeypatch):
    """A mock of the hub that offers `folder`, and an empty cache for it."""
    import huggingface_hub
    from huggingface_hub.errors import RemoteEntryNotFoundError

    repository = tmp_path / "hub" / "models--some--network"
    mock = SimpleNamespace(commit="a" * 40, asked=[], error=None, repository=repository)

    def download(name, file, revision, tqdm_class):
        mock.asked.append(file)
        if mock.error:
            raise mock.error
        if not (folder / file).exists():
            raise RemoteEntryNotFoundError("", response=response(404))
        content = (folder / file).read_bytes()
        blob = repository / "blobs" / hashlib.sha256(content).hexdigest()
        link = repository / "snapshots" / mock.commit / file
        main = repository / "refs" / "main"
        for path in blob, link, main:
            path.parent.mkdir(parents=True, exist_ok=True)
        blob.write_bytes(content)
        main.write_text(mock.commit)
        link.unlink(missing_ok=True)
        link.symlink_to(blob)
        return str(link)

    mock.real_download = huggingface_hub.hf_hub_download
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(repository.parent))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return mock


def response(status):
    return SimpleNamespace(status_code=status, headers={}, request=None)


def test_weights_on_disk_need_no_connection_even_after_an_update(hub, folder):
    old = open_network("some/network").fingerprint
    assert old == open_network(folder).fingerprint
    change_a_weight(folder)
    hub.commit = "b" * 40
    new = open_network(folder).fingerprint
    open_network("some/network", fingerprint=new)

    hub.asked.clear()
    assert open_network("some/network").fingerprint == new
    open_network("some/network", fingerprint=old).vectors([sound(800)], 16_000)
    assert not hub.asked
    hub.error = ConnectionError()
    with pytest.raises(AcousticRotError, match="has other weights"):
        open_network("some/network", fingerprint="0" * 40)


def share_weights(hub, xet_hash):
    """Move them to the cache's shared store, as the client does after a download with Xet."""
    blobs = pytest.importorskip("huggingface_hub.utils._shared_blobs")
    link = hub.repository / "snapshots" / hub.commit / "model.safetensors"
    blobs.publish_blob_to_shared_store(
        blob_path=str(link.resolve()),
        xet_hash=xet_hash,
        cache_dir=hub.repository.parent,
        expected_size=link.stat().st_size,
    )
    assert link.resolve().name == xet_hash


def older_fingerprint(folder, kind):
    path = folder / "model.safetensors"
    if kind == "xet":
        return digest(pytest.importorskip("hf_xet").hash_files([str(path)])[0].hash)
    return digest(hashlib.sha256(path.read_bytes()).hexdigest())


def test_a_name_in_the_shared_store_does_not_change_the_fingerprint(hub, folder):
    open_network("some/network")
    share_weights(hub, "c" * 64)
    assert open_network("some/network").fingerprint == open_network(folder).fingerprint


def test_a_damaged_blob_is_refused_whatever_its_name(hub):
    stored = open_network("some/network").fingerprint
    change_a_weight(hub.repository / "snapshots" / hub.commit)
    hub.error = ConnectionError()
    with pytest.raises(AcousticRotError, match="has other weights"):
        open_network("some/network", fingerprint=stored)


@pytest.mark.parametrize("kind", ["sha256", "xet"])
def test_older_fingerprints_find_the_same_bytes_and_no_others(hub, folder, kind):
    older, new = older_fingerprint(folder, kind), open_network("some/network").fingerprint
    share_weights(hub, "c" * 64)
    assert open_network("some/network", fingerprint=older).fingerprint == new
    assert open_network(folder, fingerprint=older).fingerprint == new
    change_a_weight(folder)
    with pytest.raises(AcousticRotError, match="has other weights"):
        open_network(folder, fingerprint=older)


def test_an_older_fingerprint_finds_its_name_in_the_shared_store(hub):
    new = open_network("some/network").fingerprint
    share_weights(hub, "c" * 64)
    assert open_network("some/network", fingerprint=digest("c" * 64)).fingerprint == new


def test_the_version_with_the_models_settings_is_found(hub, folder):
    old = open_network("some/network").fingerprint
    edit_setting(folder, "preprocessor_config", do_normalize=False)
    hub.commit = "b" * 40
    open_network("some/network", fingerprint=open_network(folder).fingerprint)
    hub.error = ConnectionError()
    assert open_network("some/network", fingerprint=old).fingerprint == old


def test_pinned_versions_need_no_connection_and_the_latest_comes_first(hub, folder):
    old = open_network("some/network").fingerprint
    os.utime(hub.repository / "snapshots" / hub.commit, (0, 0))
    change_a_weight(folder)
    hub.commit = "b" * 40
    new = open_network("some/network", fingerprint=open_network(folder).fingerprint).fingerprint
    shutil.rmtree(hub.repository / "refs")
    hub.error = ConnectionError()
    assert open_network("some/network").fingerprint == new
    assert open_network("some/network", fingerprint=old).fingerprint == old


def test_no_weights_are_fetched_for_another_family(hub, folder):
    edit_json(folder / "config.json", model_type="bert")
    with pytest.raises(AcousticRotError, match="not for audio"):
        open_network("some/network")
    assert hub.asked == ["config.json"]


def test_pickles_are_not_fetched(hub, folder):
    only_pickled(folder)
    with pytest.raises(AcousticRotError, match="Pickled weights"):
        open_network("some/network")
    assert "pytorch_model.bin" not in hub.asked


@pytest.mark.parametrize("name", ["some/network", "not/a/name", "two words"])
def test_a_wrong_name_is_explained(hub, name):
    from huggingface_hub.errors import RepositoryNotFoundError

    hub.error = RepositoryNotFoundError("", response=response(401))
    with pytest.raises(AcousticRotError, match="offers no network of that name"):
        open_network(name)


def test_no_connection_is_explained(hub, monkeypatch):
    monkeypatch.setattr("huggingface_hub.hf_hub_download", hub.real_download)
    with pytest.raises(AcousticRotError, match=r"cannot be downloaded .*Check the connection"):
        open_network("some/network")

"""Every kind of encoder behind the one interface."""

import numpy as np
import pytest
from helpers import halves, tone

from acoustic_rot import FeatureExtractor, MixtureFitter
from acoustic_rot.audio.source import Samples, Source
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.encoder import NetworkEncoder, SpectrogramEncoder
from acoustic_rot.encoders.networks.families import TorchBackbone
from acoustic_rot.encoders.networks.network import open_network
from acoustic_rot.features.reading import Sound, read_sounds
from acoustic_rot.features.settings import FeatureSettings, MixtureSettings
from acoustic_rot.features.traits import Traits

FEATURES, FEW = FeatureSettings(keeps_samples=True), MixtureSettings(components=2)


def analysed(samples, rate=44_100):
    ((_, sound),) = read_sounds([Source(Samples(samples[:, None], rate))], FEATURES)
    return sound


def bare(samples, rate):
    """A sound of samples alone, without a spectrogram."""
    seconds = len(samples) / rate
    return Sound(0, seconds, np.empty((0, 0)), Traits(0, seconds, 0, 0, rate), samples)


ENCODERS = {
    "the paper's GMMs": lambda: SpectrogramEncoder(FEATURES, {"mfcc": FEW}),
    "hand-crafted features": lambda: SpectrogramEncoder(FEATURES, {"peaks": FEW, "phases": FEW}),
    "a function": lambda: NetworkEncoder(open_network(halves), {"network_1": FEW}),
    "both": lambda: CombinedEncoder(
        FEATURES, {"peaks": FEW, "network_1": FEW}, network=open_network(halves)
    ),
}


@pytest.mark.parametrize("name", ENCODERS)
def test_a_sound_is_encoded_alike_alone_and_in_a_batch(name):
    encoder = ENCODERS[name]()
    rates = [44_100, 16_000, 44_100]
    sounds = [analysed(tone(300 * k, k, k, rate), rate) for k, rate in enumerate(rates, start=1)]
    for sound, together in zip(sounds, encoder.encode(sounds), strict=True):
        (alone,) = encoder.encode([sound])
        traces = encoder.trace(sound)
        assert list(together) == list(encoder.streams) == list(traces)
        for stream, mixture in together.items():
            np.testing.assert_array_equal(mixture.means, alone[stream].means)
            np.testing.assert_array_equal(mixture.means, traces[stream][1].means)


def test_the_papers_encoder_gives_the_mixtures_of_the_public_stages():
    frames = FeatureExtractor().transform([(tone(500), 44_100)])
    (expected,) = MixtureFitter(components=2).transform(frames)
    (encoding,) = SpectrogramEncoder(FEATURES, {"mfcc": FEW}).encode([analysed(tone(500))])
    np.testing.assert_allclose(encoding["mfcc"].means, expected.means, atol=1e-4)


def test_without_a_spectrogram_the_loud_samples_weigh_most():
    samples = np.r_[tone(500, 2), np.zeros(4 * 44_100)].astype(np.float32)
    encoder = NetworkEncoder(open_network(halves), {"network_1": MixtureSettings(components=1)})
    ((deviation, _),) = encoder.encode([bare(samples, 44_100)])[0]["network_1"].means
    assert deviation > 0.75 * samples[:44_100].std()  # an even mean would give a third


def test_a_network_runs_alone_and_in_batches(monkeypatch):
    pytest.importorskip("transformers", reason="the extra `embed` is not installed")
    encoder = NetworkEncoder(open_network("openai/whisper-tiny"), {"network_4": FEW})
    assert (encoder.rate, encoder.window) == (16_000, 30)
    sizes, encode = [], TorchBackbone.encode
    monkeypatch.setattr(
        TorchBackbone, "encode", lambda self, batch: sizes.append(len(batch)) or encode(self, batch)
    )
    sounds = [bare(tone(200 * k, 2, k, 22_050).astype(np.float32), 22_050) for k in range(1, 7)]
    together = [each["network_4"] for each in encoder.encode(sounds)]
    assert sizes == [6]
    for sound, mixture in zip(sounds, together, strict=True):
        alone = encoder.encode([sound])[0]["network_4"]
        np.testing.assert_allclose(mixture.means, alone.means, atol=1e-3)
    assert np.abs(together[0].means[0] - together[5].means[0]).max() > 0.5

"""The samples that a pretrained network hears around each window, and their augmentation."""

import numpy as np
import pytest
import scipy.signal

from acoustic_rot.audio.source import Samples, Source
from acoustic_rot.features import sample_augmentation
from acoustic_rot.features.reading import read_sounds
from acoustic_rot.features.settings import FeatureSettings, Windows

RATE = 8000
FEATURES = FeatureSettings(keeps_samples=True, in_context=True)


def windows_of(samples, length, cuts=(), span=None):
    source = Source(Samples(samples[:, None], RATE), span)
    blocks = [(block[:, None], RATE) for block in np.split(samples, cuts)]
    return [
        sound for _, sound in read_sounds([source], FEATURES, Windows(length, length / 2), blocks)
    ]


@pytest.mark.parametrize("seed", range(30))
def test_each_sample_is_in_two_contexts_at_most_however_it_arrives(seed):
    rng = np.random.default_rng(seed)
    length, seconds = (
        rng.choice([0.2, 1, 2, 2.5]),
        rng.choice([0.5, 5.1, 5.4, rng.uniform(6, 30)]),
    )
    samples = rng.normal(size=round(seconds * RATE)).astype(np.float32).astype(float)
    sounds = windows_of(samples, length, np.sort(rng.integers(1, len(samples), 20)))
    heard = np.zeros(len(samples), dtype=int)
    for start, own in {id(sound.context): sound.context for sound in sounds}.values():
        part = slice(round(start * RATE), round(start * RATE) + len(own))
        np.testing.assert_array_equal(own, samples[part])
        assert len(own) <= 5.25 * RATE
        heard[part] += 1
    assert heard.max() <= 2
    assert heard[: -RATE // 25].min() >= 1  # the end of the last frame may be left over
    for sound, at_once in zip(sounds, windows_of(samples, length), strict=True):
        start, own = sound.context
        assert (start, len(own)) == (at_once.context.start, len(at_once.context.samples))
        assert sound.end <= start + len(own) / RATE + 0.03
        assert start - (0.5 if sound is sounds[-1] else 0.03) <= sound.start


def test_contexts_keep_within_an_excerpt():
    samples = np.random.default_rng(0).normal(size=20 * RATE)
    first, *_, last = (sound.context for sound in windows_of(samples, 1, span=(3, 12)))
    assert first.start == 3
    np.testing.assert_allclose(first.samples[:99], samples[3 * RATE :][:99], rtol=1e-6)
    assert last.start + len(last.samples) / RATE == pytest.approx(12, abs=0.03)


def test_a_long_window_keeps_its_own_samples():
    for sound in windows_of(np.ones(20 * RATE), 3):
        assert sound.context is None
        assert len(sound.samples) / RATE == pytest.approx(sound.end - sound.start, abs=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_a_background_has_the_drawn_level(seed):
    samples = np.r_[np.sin(np.arange(RATE)), np.zeros(RATE)].astype(np.float32)
    mixed = sample_augmentation.over_a_background(samples, RATE, np.random.default_rng(seed))
    snr_db = np.random.default_rng(seed).uniform(-3, 25)
    assert 10 * np.log10(0.5 / np.mean((mixed - samples) ** 2)) == pytest.approx(snr_db, abs=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_a_room_has_the_drawn_reverberation_time(seed):
    click = scipy.signal.unit_impulse(5 * RATE, dtype=np.float32)
    response = sample_augmentation._reverberated(click, RATE, np.random.default_rng(seed))
    rng = np.random.default_rng(seed)
    drawn = sample_augmentation.augmentation.reverberation_times(np.array([0.125]), rng)[0]
    bass = scipy.signal.sosfilt(scipy.signal.butter(8, 600, fs=RATE, output="sos"), response[1:])
    decay_db = 10 * np.log10(np.cumsum(bass[::-1] ** 2)[::-1] / (bass**2).sum() + 1e-20)
    measured = 3 * ((decay_db > -25) & (decay_db < -5)).sum() / RATE  # Schroeder's T20
    assert measured == pytest.approx(drawn, rel=0.2)


@pytest.mark.parametrize("samples", [np.zeros(RATE), np.ones(1), np.ones(3), np.full(400, 1e15)])
@pytest.mark.parametrize("seed", range(4))
def test_any_sound_can_be_augmented(samples, seed):
    for change in sample_augmentation.in_a_room, sample_augmentation.over_a_background:
        altered = change(samples.astype(np.float32), RATE, np.random.default_rng(seed))
        assert len(altered)
        assert np.isfinite(altered).all()

import numpy as np
import pytest
from scipy import stats

from acoustic_rot.report import uncertainty
from acoustic_rot.report.uncertainty import Scored, difference_interval, interval, paired_p_value

# How recordings differ in accuracy: not at all, somewhat, or by a few that fail altogether.
WORLDS = {
    "alike": (lambda rng, n: np.full(n, 0.7), 0.7),
    "nearly perfect": (lambda rng, n: rng.beta(19, 1, n), 0.95),
    "spread": (lambda rng, n: rng.beta(3, 1, n), 0.75),
    "rare failures": (lambda rng, n: np.where(rng.random(n) < 0.15, 0.1, 0.98), 0.848),
    "all or nothing": (lambda rng, n: rng.random(n) < 0.6, 0.6),
}


def simulated(rng, world, recordings):
    """The hits of two systems that are equally good, and the folds of recordings of any size."""
    groups = np.repeat(np.arange(recordings), rng.integers(3, 25, recordings))
    hits = [rng.random(len(groups)) < WORLDS[world][0](rng, recordings)[groups] for _ in range(2)]
    folds = groups % (6 if recordings == 6 else 4)
    return [
        [Scored(values[folds == k], groups[folds == k]) for k in np.unique(folds)]
        for values in (1.0 * hits[0], 1.0 * hits[0] - hits[1])
    ]


@pytest.mark.parametrize("recordings", [6, 20, 200])
@pytest.mark.parametrize("world", WORLDS)
def test_intervals_cover_and_the_paired_test_keeps_its_level(world, recordings, monkeypatch):
    monkeypatch.setattr(uncertainty, "_RESAMPLES", 199)
    rng, counts = np.random.default_rng(recordings), np.zeros(3)
    for seed in range(300):
        hits, gains = simulated(rng, world, recordings)
        (low, high), (least, most) = interval(hits), difference_interval(gains)
        counts += (
            low <= WORLDS[world][1] <= high,
            least <= 0 <= most,
            paired_p_value(gains, seed) <= 0.05,
        )
    assert min(counts[:2]) / 300 >= 0.92
    assert counts[2] / 300 <= 0.08


def test_lone_clips_get_about_the_binomial_interval():
    hits = (np.arange(100) < 70).astype(float)
    alone = interval([Scored(hits, np.arange(100))])
    np.testing.assert_allclose(alone, stats.binomtest(70, 100).proportion_ci(), atol=0.003)
    repeated = Scored(np.repeat(hits, 9), np.repeat(np.arange(100), 9))
    assert interval([repeated]) == pytest.approx(alone)


@pytest.mark.parametrize("hits", [[1, 0, 1], [1, 1, 1]])
def test_one_recording_a_fold_gives_a_wide_interval_even_if_all_agree(hits):
    low, high = interval([Scored(np.tile(hits, 9), np.full(27, k)) for k in range(4)])
    assert high - low > 0.5
    assert interval([Scored(np.array(hits), np.zeros(3))]) == pytest.approx([0, 1], abs=0.01)


def test_the_paired_test_is_a_sign_test_on_recordings():
    gains = np.r_[np.ones(12), -np.ones(5), np.zeros(20)]
    found = paired_p_value([Scored(np.repeat(gains, 5), np.repeat(np.arange(37), 5))], seed=0)
    assert found == pytest.approx(stats.binomtest(12, 17).pvalue, abs=0.025)

"""Warnings about clips that would spoil a result: flawed ones, and those unlike the training clips.

Throughout, `names` and `traits` have one item for each clip.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from acoustic_rot.errors import first_few, warn
from acoustic_rot.features.settings import SAMPLE_RATE
from acoustic_rot.features.traits import Flaw, Traits

# The warning for each flaw. The braces take the names of the clips.
_FLAWS = {
    Flaw.SILENT: "there is nothing but silence in {}, so a label means nothing. "
    "Check the recorder, or leave it out",
    Flaw.CANCELLED: "the channels of {} cancel when averaged, as when one is inverted. "
    "Invert it back, or train with --channel left",
    Flaw.ULTRASONIC: "most of the energy of {} lies above the analysed band, which ends at 22 kHz. "
    "For ultrasound, train with --band, as in --band 15000-120000",
    Flaw.MONO: "{}: the clip has one channel, or two equal ones, but the model learned from two "
    "that differ. Its label rests on the sound alone, and not on its direction",
}
# A bandwidth is far narrower than another below this ratio, which is about two mel bands.
_FAR_NARROWER = 0.85
# A level is unusual if it lies this many dB outside the training range.
_FAR_DB = 10.0
# A clip is far longer if it lasts over this many times as long as the longest training clip.
_FAR_LONGER = 4
# A window is far shorter if the typical training clip lasts over this many times as long.
_FAR_SHORTER = 3
# A model trained with `robust` has been measured to cope with levels this many dB outside its
# range, and with bandwidths down to this many Hz; see docs/results.md.
_ROBUST_DB = 30.0
_ROBUST_HERTZ = 3500.0
# A sample rate gives a class away if this share of its clips have the rate, and the same share of
# another class's clips do not.
_CONFOUNDING_SHARE = 0.8
# A recording may lack this share of a class's frequency band without a warning.
_SPARED_SHARE = 0.25


class Conditions(NamedTuple):
    """The range of recording conditions in the training clips. Models store the fields by name.

    Attributes
    ----------
    typical_seconds, most_seconds
        The median and the greatest duration.
    least_level, most_level
        The lowest and the highest level, in dB.
    least_bandwidth, typical_bandwidth
        The lowest and the median bandwidth, in Hz. A spectrogram file counts as 0.
    least_rate, most_rate
        The lowest and the highest sample rate, in Hz. A spectrogram file counts as 0.
    robust
        Whether training used augmentation, so that the model tolerates more.
    """

    typical_seconds: float
    most_seconds: float
    least_level: float
    most_level: float
    least_bandwidth: float
    typical_bandwidth: float
    least_rate: float
    most_rate: float
    robust: bool

    @classmethod
    def of(cls, traits: Sequence[Traits], *, robust: bool) -> "Conditions":
        """Return the range of the training clips' durations, levels, bandwidths and sample rates.

        `traits` has these for each clip. Clips with a fault, such as silence, count only if all
        have one. `robust` records whether training used data augmentation.
        """
        _, seconds, levels, widths, rates = np.array([t for t in traits if not t.flaw] or traits).T
        ranges = [np.median(seconds), seconds.max(), levels.min(), levels.max()]
        ranges += [widths.min(), np.median(widths), rates.min(), rates.max()]
        return cls._make([*map(float, ranges), robust])

    def warn_of_outliers(
        self, names: Sequence[str], traits: Sequence[Traits], *, levelled: bool
    ) -> None:
        """Warn of clips whose bandwidth, level or kind of file is unlike the training clips'.

        `names` and `traits` give each clip's name and recording conditions. The kind of file is
        audio or spectrogram. Clips with a fault, such as silence, are skipped. `levelled` says that
        the model ignores gain, so that levels are not compared.
        """

        def report(is_odd: Callable[[Traits], bool], message: str) -> None:
            if odd := [n for n, t in zip(names, traits, strict=True) if not t.flaw and is_odd(t)]:
                warn(f"{first_few(odd, 3)}: {message}")

        margin = np.inf if levelled else _ROBUST_DB if self.robust else _FAR_DB
        is_best = self.robust or levelled
        advice = "Add such clips to the training set" if is_best else "Train with --preset best"
        unlike = f"than any training clip, so its label is doubtful. {advice}"
        report(self._is_narrow, f"the clip is far narrower in bandwidth {unlike}")
        report(self._is_wide, f"the clip is far wider in bandwidth {unlike}")
        report(lambda t: t.level < self.least_level - margin, f"the clip is far quieter {unlike}")
        report(lambda t: t.level > self.most_level + margin, f"the clip is far louder {unlike}")
        report(
            lambda t: not self.most_rate if t.rate else self.least_rate > 0,
            f"the model was trained on {'audio' if self.most_rate else 'spectrogram files'}, so "
            "this clip is comparable only if the spectrograms were computed the same way",
        )

    def suggest_windows(self, names: Sequence[str], traits: Sequence[Traits]) -> None:
        """Warn of clips that are far longer than any training clip, and suggest --window."""
        most, window = _FAR_LONGER * self.most_seconds, self.window
        if long := [name for name, t in zip(names, traits, strict=True) if t.seconds > most]:
            warn(
                f"{first_few(long, 3)}: the clip is far longer than the training clips, but gets a "
                f"single label. For one label every {window:g} seconds, add --window {window:g}"
            )

    def warn_of_window(self, window: float) -> None:
        """Warn if audio is to be classified in windows far shorter than the training clips.

        That is when `window`, in seconds, is less than a third of their median duration.
        """
        if window * _FAR_SHORTER < self.typical_seconds:
            warn(
                f"--window {window:g} s is far shorter than the training clips, of about "
                f"{self.window:g} s, so its labels may be no better than chance. Use --window "
                f"{self.window:g}, or train with --segment {window:g}"
            )

    @property
    def window(self) -> float:
        """The duration of a typical training clip in seconds, rounded as a user would type it."""
        return max(0.1, float(f"{self.typical_seconds + 0.02:.2g}"))

    def _is_narrow(self, clip: Traits) -> bool:
        """Return whether a clip lacks high frequencies that the training clips have."""
        if not clip.rate or (self.robust and clip.bandwidth > _ROBUST_HERTZ):
            return False
        # A dull sound is narrow by nature, so it is compared with the narrowest training clip.
        # A low sample rate removes sound, so it is compared with the typical one.
        needed = _FAR_NARROWER * self.typical_bandwidth
        is_cut = clip.rate < self.least_rate and clip.rate / 2 < needed
        return is_cut or clip.bandwidth < _FAR_NARROWER * self.least_bandwidth

    def _is_wide(self, clip: Traits) -> bool:
        """Return whether a clip reaches far above the training clips' highest Nyquist frequency."""
        return not self.robust and 0 < self.most_rate / 2 < _FAR_NARROWER * clip.bandwidth


def warn_of_flaws(names: Sequence[str], traits: Sequence[Traits]) -> None:
    """Warn once for each kind of fault that any clip has, naming the first few such clips.

    The faults are silence, cancelling channels, mostly ultrasonic energy, and mono sound for a
    stereo model. `names` and `traits` have one item for each clip.
    """
    for flaw, message in _FLAWS.items():
        if flawed := [name for name, t in zip(names, traits, strict=True) if t.flaw == flaw]:
            warn(message.format(first_few(flawed, 3)))


def warn_of_cut_classes(
    names: Sequence[str], traits: Sequence[Traits], bands: Mapping[str, tuple[float, float]]
) -> None:
    """Warn of recordings whose sample rate is too low for much of some class's frequency band.

    `bands` gives each class's lowest and highest frequency, in Hz.
    """
    for rate in sorted({each.rate for each in traits} - {0}):
        cut = [
            f"{label} ({low / 1000:.3g} to {high / 1000:.3g} kHz)"
            for label, (low, high) in bands.items()
            if rate / 2 < high - _SPARED_SHARE * (high - low)
        ]
        if cut:
            files = (name for name, each in zip(names, traits, strict=True) if each.rate == rate)
            warn(
                f"{first_few(files, 3)}: at {rate:g} Hz, it holds nothing above {rate / 2000:g} "
                f"kHz. So these may be present even if none is found: {first_few(cut, 25)}"
            )


def warn_of_confounded_rates(
    names: Sequence[str], traits: Sequence[Traits], labels: Sequence[str]
) -> None:
    """Warn if the sample rate is confounded with the class, since a model could learn that."""
    # All rates above the analysis rate give the same spectrogram.
    rates = [min(each.rate, SAMPLE_RATE) for each in traits]
    sizes, counts = Counter(labels), Counter(zip(labels, rates, strict=True))
    for rate in sorted(set(rates) - {0}):
        shares = {label: counts[label, rate] / size for label, size in sizes.items() if label}
        marked = [label for label, share in shares.items() if share >= _CONFOUNDING_SHARE]
        if marked and min(shares.values()) <= 1 - _CONFOUNDING_SHARE + 1e-9:
            clips = zip(names, labels, rates, strict=True)
            files = [name for name, label, own in clips if label in marked and own == rate]
            warn(
                f"the classes differ in sample rate, which a model may learn in place of the "
                f"sound: {first_few(marked, 3)} at {rate:g} Hz ({first_few(files, 2)}), unlike "
                f"{min(shares, key=shares.__getitem__)}. Resample all recordings to the lowest rate"
            )
            return

"""The constants and settings that decide how a clip becomes frames, and frames a mixture."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.util.checks import check_choice, check_count, check_number

# The analysis rate in Hz. The three lengths below are in samples at this rate.
SAMPLE_RATE = 44_100
# Frames last 40 ms and start every 20 ms, as in the paper.
FRAME_LENGTH = 1764
HOP_LENGTH = 882
FFT_LENGTH = 2048
# The number of mel bands in the paper's features.
PAPER_BANDS = 40
# The most mel bands that a spectrogram may have.
MOST_BANDS = 256
# The most components that a mixture may have.
MOST_COMPONENTS = 256
# The number of static MFCCs. A spectrogram needs at least as many bands.
CEPSTRA = 20
FRAMES_PER_SECOND = SAMPLE_RATE // HOP_LENGTH
FRAME_SECONDS = FRAME_LENGTH / SAMPLE_RATE
# The shortest window that may be asked for, in seconds at the usual speed.
SHORTEST_WINDOW = 0.1
# In a band narrower than this, in Hz at the usual speed, mel bands would be finer than FFT bins.
_NARROWEST_BAND = 2000

# The fast encoder of the network CLAP hears this many seconds at once, at the usual speed.
CONTEXT_SECONDS = 5.0
# A sound may exceed that by this share, and still be heard at once.
CONTEXT_SLACK = 0.05
# It hears nothing above this frequency, in Hz.
_NETWORK_TOP = 14_000

# The choices for `kind`, `logmel` and `channel` of `FeatureSettings`.
KINDS = ("rastamat", "librosa")
SCALES = ("log2", "ln", "log10", "db", "power")
CHANNELS = ("mid", "left", "right", "side", "both")

# The factor from decibels to the natural log of power.
NEPERS_PER_DB = math.log(10) / 10


class Windows(NamedTuple):
    """Windows of `length` seconds, one every `hop` seconds. Without a hop, they lie end to end."""

    length: float
    hop: float | None = None


@dataclass(frozen=True)
class FeatureSettings:
    """How a file becomes a log-mel spectrogram. Models store these fields by name.

    Attributes
    ----------
    kind
        The library whose spectrograms and MFCCs are reproduced: "rastamat" or "librosa".
    floor_db
        The spectrogram is floored this many dB below the clip's peak. Infinity means no floor.
    logmel
        The scale of the values in `.npy` mel spectrograms, one of `SCALES`; None if not given.
    channel
        "mid" averages all channels, and "left" and "right" take the first and the second. "side" is
        half the difference of those two. "both" is "mid" together with their cross-spectra.
    bands
        The number of mel bands in which audio is analysed.
    keeps_samples
        Whether each sound keeps its samples, which a pretrained network needs.
    band
        The lowest and highest frequency of the mel bands, in Hz. None means up to half of `rate`.
    speed
        The factor by which the analysis rate exceeds `SAMPLE_RATE`. Frames are that many times
        shorter, and reach that many times higher in frequency.
    centred
        Whether each frame's mean is subtracted, so that a DC offset changes nothing.
    levelled
        Whether a sound's mean log power is subtracted, so that a gain changes nothing.
    most_rate
        The highest sample rate of the training clips, in Hz. Audio of a higher rate is first
        resampled to it. None means no limit.
    single
        Whether the FFT is in single precision, whose rounding noise lies far below the floor.
    in_context
        Whether overlapping windows keep `CONTEXT_SECONDS` of the samples around them, in place of
        their own. Windows longer than half of that never do.
    contexts_overlap
        Whether those contexts overlap by half. Otherwise each sound is in one, at half the cost.
    """

    kind: str = "rastamat"
    floor_db: float = 80.0
    logmel: str | None = None
    channel: str = "mid"
    bands: int = PAPER_BANDS
    keeps_samples: bool = False
    band: tuple[float, float] | None = None
    speed: float = 1.0
    centred: bool = False
    levelled: bool = False
    most_rate: float | None = None
    single: bool = False
    in_context: bool = False
    contexts_overlap: bool = True

    def __post_init__(self) -> None:
        check_choice("features", self.kind, KINDS)
        check_number("floor_db", self.floor_db, infinite=True)
        check_choice("channel", self.channel, CHANNELS)
        check_count("bands", self.bands, least=CEPSTRA, most=MOST_BANDS)
        if self.logmel is not None:
            check_choice("logmel", self.logmel, SCALES)
        check_number("speed", self.speed)
        check_number("most_rate", self.most_rate or 1)
        if self.band and not 0 <= self.band[0] < self.band[1] <= 1.001 * self.rate / 2:
            raise AcousticRotError(f"band: this band cannot be analysed at {self.rate:g} Hz")

    @property
    def rate(self) -> float:
        """The sample rate in Hz to which audio is resampled."""
        return SAMPLE_RATE * self.speed

    @property
    def network_speed(self) -> float:
        """The factor by which sound is slowed down for CLAP, to bring a high `band` into its range.

        It is `speed`, unless that would leave out the top of a band that lies mostly above 14 kHz.
        """
        low, high = self.band or (0, 0)
        return max(self.speed, high / _NETWORK_TOP if low + high > 2 * _NETWORK_TOP else 0)

    @property
    def frames_per_second(self) -> float:
        """The number of spectrogram frames a second: 50 times the setting `speed`."""
        return FRAMES_PER_SECOND * self.speed

    @property
    def frame_seconds(self) -> float:
        """The length of one STFT frame in seconds: 0.04 divided by the setting `speed`."""
        return FRAME_SECONDS / self.speed

    @property
    def shortest_window(self) -> float:
        """The shortest excerpt that may be classified, in seconds: 0.1 divided by `speed`."""
        return SHORTEST_WINDOW / self.speed


def speed_for(band: tuple[float, float], segment: float | None) -> float:
    """Return the factor by which to raise the analysis rate from 44.1 kHz, and so shorten frames.

    `band` is the lowest and highest frequency to analyse, in Hz. `segment` is the seconds in each
    excerpt to classify, or None for whole clips. The factor is 1, or 1 / `segment` for less than a
    second. It is lowered if the FFT would not resolve the band, but is always high enough for the
    Nyquist frequency to reach the band's top.
    """
    wanted = 1 / min(segment or 1, 1)
    return max(min(wanted, (band[1] - band[0]) / _NARROWEST_BAND), 2 * band[1] / SAMPLE_RATE)


@dataclass(frozen=True)
class MixtureSettings:
    """How a clip's feature vectors become a mixture. Models store these fields by name.

    Attributes
    ----------
    components
        The number of Gaussians that EM starts with, or else of clusters or phases.
    prune
        A Gaussian is kept if its weight and all its variances exceed this.
    seed
        The seed of EM's start. Every clip uses the same draws, whatever its place in a list.
    """

    components: int = 16
    prune: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("components", self.components, most=MOST_COMPONENTS)
        check_number("prune", self.prune, zero=True)
        check_count("seed", self.seed, least=0, most=2**31 - 1)

"""What decides a clip's frames and mixtures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.util.checks import check_choice, check_count, check_number

SAMPLE_RATE = 44_100
FRAME_LENGTH = 1764
HOP_LENGTH = 882
FFT_LENGTH = 2048
PAPER_BANDS = 40
MOST_BANDS = MOST_COMPONENTS = 256
CEPSTRA = 20
FRAMES_PER_SECOND = SAMPLE_RATE // HOP_LENGTH
FRAME_SECONDS = FRAME_LENGTH / SAMPLE_RATE
SHORTEST_WINDOW = 0.1  # seconds
# Hz at the usual speed. In a narrower band, the mel bands would be finer than the FFT's bins.
_NARROWEST = 2000

KINDS = ("rastamat", "librosa")
SCALES = ("log2", "ln", "log10", "db", "power")
CHANNELS = ("mid", "left", "right", "side", "both")

NEPERS_PER_DB = math.log(10) / 10


class Windows(NamedTuple):
    """Stretches of `length` seconds, one every `hop`. Without a hop they follow one another."""

    length: float
    hop: float | None = None


@dataclass(frozen=True)
class FeatureSettings:
    """How a file becomes frames.

    Args:
        kind: Whose MFCCs, "rastamat" or "librosa".
        floor_db: The log-mel spectrogram is floored this far below the clip's peak; infinity
            means no floor.
        logmel: The scale of `.npy` mel spectrograms, if there are any.
        channel: "mid" averages the channels; "side" is half the difference of the first two;
            "both" is "mid" with the cross-spectra of the first two beside it.
        bands: How many mel bands audio is analysed in.
        keeps_samples: Each sound keeps its samples, for a pretrained network.
        band: The lowest and highest frequency of the mel bands, in Hz.
        speed: Frames are this many times as short, and reach as many times as high.
        centred: Each frame's mean is taken off, so that a constant offset changes nothing.
        levelled: A sound's mean level is taken off, so that a gain changes nothing.
        most_rate: Audio of a higher rate is first brought to this, the training clips'.
        single: The FFT is in single precision, whose noise lies far under the floor.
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
            raise AcousticRotError(f"band: cannot be analysed at {self.rate:g} Hz")

    @property
    def rate(self) -> float:
        """What audio is resampled to."""
        return SAMPLE_RATE * self.speed

    @property
    def frames_per_second(self) -> float:
        return FRAMES_PER_SECOND * self.speed

    @property
    def frame_seconds(self) -> float:
        return FRAME_SECONDS / self.speed

    @property
    def shortest_window(self) -> float:
        return SHORTEST_WINDOW / self.speed


def speed_for(band: tuple[float, float], segment: float | None) -> float:
    """The usual frames if they hold the band and resolve it, or shorter ones for short windows."""
    wanted = 1 / min(segment or 1, 1)
    return max(min(wanted, (band[1] - band[0]) / _NARROWEST), 2 * band[1] / SAMPLE_RATE)


@dataclass(frozen=True)
class MixtureSettings:
    """How frames become a mixture.

    Args:
        components: How many Gaussians EM starts with.
        prune: A component stays if its weight and all its variances exceed this.
        seed: Chooses EM's start. Every clip uses the same draws, whatever its place in a list.
    """

    components: int = 16
    prune: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("components", self.components, most=MOST_COMPONENTS)
        check_number("prune", self.prune, zero=True)
        check_count("seed", self.seed, least=0, most=2**31 - 1)

"""What decides a clip's features."""

import math
from dataclasses import dataclass

from acoustic_rot._checks import check_choice, check_number

SAMPLE_RATE = 44_100
FRAME_LENGTH = 1764
HOP_LENGTH = 882
FFT_LENGTH = 2048
AUDIO_BANDS = 40
CEPSTRA = 20
FRAMES_PER_SECOND = SAMPLE_RATE // HOP_LENGTH

KINDS = ("rastamat", "librosa")
SCALES = ("log2", "ln", "log10", "db", "power")
STREAMS = ("mfcc", "spectrum", "modulation")
CHANNELS = ("mid", "left", "right", "side")

NEPERS_PER_DB = math.log(10) / 10


@dataclass(frozen=True)
class FeatureSettings:
    """How a file becomes frames.

    Args:
        kind: Whose MFCCs, "rastamat" or "librosa".
        floor_db: The log-mel spectrogram is floored this far below the clip's peak; infinity
            means no floor.
        logmel: The scale of `.npy` mel spectrograms, if there are any.
        channel: "mid" averages the channels; "side" is half the difference of the first two.
    """

    kind: str = "rastamat"
    floor_db: float = 80.0
    logmel: str | None = None
    channel: str = "mid"

    def __post_init__(self) -> None:
        check_choice("features", self.kind, KINDS)
        check_number("floor_db", self.floor_db, infinite=True)
        check_choice("channel", self.channel, CHANNELS)
        if self.logmel is not None:
            check_choice("logmel", self.logmel, SCALES)

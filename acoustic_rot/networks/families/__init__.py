"""The families of encoders. Each imports PyTorch only when it runs."""

from typing import NamedTuple

from acoustic_rot.networks.families.clap import Clap
from acoustic_rot.networks.families.encoder import Encoder
from acoustic_rot.networks.families.spectrogram_transformer import SpectrogramTransformer
from acoustic_rot.networks.families.wav2vec2 import Wav2Vec2
from acoustic_rot.networks.families.whisper import Whisper


class Family(NamedTuple):
    encoder: type[Encoder]
    model: str
    extractor: str
    # What the names of the encoder's tensors start with, where it is part of a larger network.
    prefixes: tuple[str, ...]
    # The setting that counts its layers, or None if only its output is on offer.
    depth_key: str | None = "num_hidden_layers"


_WAVEFORM = "transformers:Wav2Vec2FeatureExtractor"
_CLAP = Family(
    Clap,
    "transformers:ClapAudioModel",
    "transformers:ClapFeatureExtractor",
    prefixes=("audio_model.",),
    depth_key=None,
)

# By the model_type in config.json.
FAMILIES = {
    "whisper": Family(
        Whisper,
        "transformers.models.whisper.modeling_whisper:WhisperEncoder",
        "transformers:WhisperFeatureExtractor",
        prefixes=("model.encoder.", "encoder."),
        depth_key="encoder_layers",
    ),
    "wav2vec2": Family(Wav2Vec2, "transformers:Wav2Vec2Model", _WAVEFORM, prefixes=("wav2vec2.",)),
    "hubert": Family(Wav2Vec2, "transformers:HubertModel", _WAVEFORM, prefixes=("hubert.",)),
    "wavlm": Family(Wav2Vec2, "transformers:WavLMModel", _WAVEFORM, prefixes=("wavlm.",)),
    "audio-spectrogram-transformer": Family(
        SpectrogramTransformer,
        "transformers:ASTModel",
        "transformers:ASTFeatureExtractor",
        prefixes=("audio_spectrogram_transformer.",),
    ),
    "clap": _CLAP,
    "clap_audio_model": _CLAP,
}

"""From files to frames: decoding, log-mel spectrograms and cepstral features."""

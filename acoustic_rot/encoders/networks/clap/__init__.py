"""CLAP, a network that embeds sounds and words in one space, run on ONNX Runtime.

The encoders are built from the publisher's safetensors, so they need neither PyTorch nor anybody's
converted copy of the weights. Start at `backbone.py`, which takes samples through `spectrogram.py`
to the network in `audio.py`. `text.py` has the text encoder, and `graph.py` the layers that both
encoders are made of.

References
----------
.. [1] Wu, Chen, Zhang, Hui, Berg-Kirkpatrick and Dubnov (2023), "Large-scale contrastive
   language-audio pretraining with feature fusion and keyword-to-caption augmentation".
"""

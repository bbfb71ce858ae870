"""Search, by example or by text, in a collection of recordings that nobody has labelled.

An index holds one short embedding for each window of each recording. A classifier that is fitted to
a few examples ranks those windows, a person gives verdicts (yes, no or unsure) on the best hits,
and the classifier is fitted again. This loop over precomputed embeddings is known in bioacoustics
as agile modelling [1]_.

Start at `search`, which has the questions that an index answers, and then at `training`.

- On disk: `database` has the layout, `storage` reads it, `writing` changes it, and `contexts` holds
  CLAP's embeddings.
- Building an index: `sampling` draws some windows, `space` learns the embedding from them, `rates`
  decides how high it reaches, `relisting` finds what is new, and `building` encodes that.
- Learning from labels: `attribution` tells by the `notes` which sound a verdict is about,
  `labelling` finds the labelled windows, `domain_adaptation` adapts those from other recorders, and
  `training` fits the classifier. `text_search` gives it prior scores from words.
- Results: `hits` ranks windows, `suggestions` and `unusual` choose what to label next, `table`
  writes them as CSV, and `scanning` runs a detector over the stored windows.

References
----------
.. [1] V. Dumoulin, O. Stretcu et al. (2025). The search for squawk: agile modeling in bioacoustics.
   arXiv:2505.03071.
"""

"""The stages as scikit-learn estimators.

Clips differ in length, so X is a list with one item for each: a recording, an array of frames or
a `Mixture`, as each estimator says. A recording is a path, or the pair (samples, rate).
"""

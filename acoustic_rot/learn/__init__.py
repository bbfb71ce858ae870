"""Training: from encoded clips and their labels to a calibrated classifier.

Nothing here opens a recording. Using a trained model needs neither this package nor scikit-learn.
Start at `fit` in `tuning.py`, which runs the whole procedure.

Throughout, a *row* is a row of a batch: a clip for a single-label model, and a window of a clip for
a multi-label one. A *stream* is one kind of feature, and a *point* is one choice of λ, τ and C.

tuning
    Cross-validation of the grid, and calibration on held-out rows.
fitting
    Training and testing on one fold.
examples, windows
    The labelled rows, for single-label and multi-label data.
trainers, ridge
    The classifiers: the SVM, kernel ridge regression, and their Nyström approximations.
adaptation, stream_weights, class_weights
    Learning how much each stream, augmentation and class should count.
unlabelled, pseudo_labels
    Self-training on unlabelled clips.
names
    Prior scores from the names of the classes.
outcomes
    Results on held-out rows, their scores, and the choice of the best point.
baseline
    The GMM classifier that systems are compared with.
"""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from acoustic_rot import (
    FeatureExtractor,
    GMMBaseline,
    MixtureFitter,
    RotKernel,
    SceneClassifier,
    Settings,
    search,
)

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")


def searched(scenes, **overrides):
    results = search(scenes, Settings(lam=100, C=100, nested=False, **overrides))
    data = results["dataset"]
    paths = [scenes / name for name in data["files"]]
    return results["systems"], paths, data["labels"], PredefinedSplit(data["folds"])


def test_grid_search_over_the_stages_gives_what_search_gives(scenes):
    (system,), paths, labels, folds = searched(scenes, tau=[10, 100])
    pipeline = make_pipeline(
        FeatureExtractor(), MixtureFitter(), RotKernel(), SVC(kernel="precomputed", C=100)
    )
    grid = GridSearchCV(clone(pipeline), {"rotkernel__tau": [10, 100]}, cv=folds).fit(paths, labels)
    expected = [point["cv_accuracy"] for point in system["grid"]]
    np.testing.assert_allclose(grid.cv_results_["mean_test_score"], expected)


def test_the_baseline_estimator_gives_what_search_gives(scenes):
    (baseline, _), paths, labels, folds = searched(scenes, tau=10, baseline=True)
    predicted = cross_val_predict(
        make_pipeline(FeatureExtractor(), GMMBaseline()), paths, labels, cv=folds
    )
    assert predicted.tolist() == baseline["cv_predictions"]


@pytest.mark.parametrize("options", [{}, {"preset": "best"}, {"landmarks": 12}])
def test_the_whole_classifier_gives_what_search_gives(scenes, options):
    (system,), paths, labels, folds = searched(scenes, tau=30, **options)
    predicted = cross_val_predict(SceneClassifier(tau=30, **options), paths, labels, cv=folds)
    assert predicted.tolist() == system["cv_predictions"]


def test_a_fitted_classifier_pickles_and_keeps_its_labels_type(tones):
    paths = sorted(tones.glob("[hl]*/*.wav"))
    labels = [7] * 6 + [3] * 6
    with pytest.raises(NotFittedError):
        SceneClassifier().predict(paths)
    restored = pickle.loads(pickle.dumps(SceneClassifier(tau=100).fit(paths, labels)))
    assert restored.predict(paths).tolist() == labels
    assert (restored.decision_function(paths) > 0).tolist() == [True] * 6 + [False] * 6

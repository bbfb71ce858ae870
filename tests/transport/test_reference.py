"""The published reference values, through every route."""

import numpy as np
import pytest

from acoustic_rot import Mixture, ground_cost, pairwise_distances, transport

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.ConvergenceWarning")


@pytest.fixture(params=range(5))
def pair(reference_pairs, request):
    return reference_pairs[request.param]


def close(value, tolerance):
    return pytest.approx(value, abs=tolerance * max(1, value))


def mixtures(pair):
    return [Mixture(**pair["P"])], [Mixture(**pair["Q"])]


def test_ground_cost(pair):
    (first,), (second,) = mixtures(pair)
    np.testing.assert_allclose(ground_cost(first, second), pair["cost"], rtol=1e-9, atol=1e-9)


def test_converged_distances(pair):
    problem = pair["P"]["weights"], pair["Q"]["weights"], pair["cost"]
    assert len(pair["solutions"]) == 44
    for row in [*pair["solutions"], {"regularizer": "emd", "lam": 1, "distance": pair["emd"]}]:
        solution = transport.solve(*problem, row["regularizer"], row["lam"])
        batched = pairwise_distances(*mixtures(pair), row["regularizer"], row["lam"])
        assert solution.converged, row
        assert solution.distance == close(row["distance"], 2e-6), row
        assert batched[0, 0] == close(row["distance"], 2e-6), row


def test_one_hundred_rounds_of_the_papers_method(pair):
    p, q, cost = pair["P"]["weights"], pair["Q"]["weights"], np.array(pair["cost"])
    stopping = transport.Stopping(inner_tol=1e-12)
    options = {"method": "alternating", "tol": 1e-6, "max_iter": 100, "stopping": stopping}
    for row in pair["solutions"]:
        choice = row["regularizer"], row["lam"]
        there = transport.solve(p, q, cost, *choice, **options)
        back = transport.solve(q, p, cost.T, *choice, **options)
        batched = pairwise_distances(*mixtures(pair), *choice, method="alternating")
        assert (there.distance + back.distance) / 2 == close(row["alternating_100"], 1e-5), row
        assert batched[0, 0] == close(row["alternating_100"], 1e-5), row
        assert (there.converged and back.converged) == row["alternating_converged"], row

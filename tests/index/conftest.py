import pytest
from helpers import verdict_table

from acoustic_rot import Settings, train


@pytest.fixture(scope="session")
def model_of_both(card, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    table = verdict_table(card, folder / "verdicts.csv")
    train(table, Settings(multi_label=True), unlabelled=card.index, out=folder / "both.model")
    return folder / "both.model"

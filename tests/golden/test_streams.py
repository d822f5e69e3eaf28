"""Stored models of streams open whole, answer as they did, and go on learning."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.golden.streams import CASES, answers, rows_of, trained
from tests.grid.streams import rms
from tnkf_stream import SnapshotStore
from tnkf_stream.features.table import Table

FOLDERS = sorted(Path(__file__).parent.glob("*/streams"))


@pytest.fixture(params=FOLDERS, ids=lambda path: path.parent.name)
def folder(request):
    return request.param


@pytest.mark.parametrize("name", CASES)
def test_the_answers_stay_within_a_tenth_of_a_deviation(folder, name, tmp_path):
    recorded = json.loads((folder / "answers.json").read_text())[name]
    db = shutil.copyfile(folder / f"{name}.db", tmp_path / "golden.db")
    deviations = np.sqrt(recorded["variance"])
    for model in (pickle.loads((folder / f"{name}.pickle").read_bytes()), SnapshotStore(db).load()):
        found = answers(model, rows_of(name)[2])
        for column in ("prediction", "lower", "upper"):
            assert (abs(np.subtract(found[column], recorded[column])) < 0.1 * deviations).all(), (
                column
            )
        np.testing.assert_allclose(np.sqrt(found["variance"]), deviations, rtol=0.1)


@pytest.mark.parametrize("name", CASES)
def test_it_goes_on_as_well_as_a_model_of_this_release(folder, name):
    _, before, rows, targets = rows_of(name)
    old, errors = pickle.loads((folder / f"{name}.pickle").read_bytes()), []
    for model in (old, trained(name)):
        errors.append(rms(model._learn_table(Table.from_rows(rows), targets).mean - targets))
    assert errors[0] < 1.2 * errors[1]
    assert old.n_rows == len(before) + len(rows)
    if name in ("series", "panel"):
        assert len(old.forecast(3)) == (60 if name == "panel" else 3)

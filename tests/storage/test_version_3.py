"""Fits of format version 3. version_3.py made them."""

import json

import numpy as np
import pytest
from version_3 import FOLDER, MODELS, answers

import hpfr_pm as hp


@pytest.mark.parametrize("name", MODELS)
def test_a_file_opens_and_gives_the_answers_that_it_gave(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["version"] == 3
    has_data, _ = MODELS[name]
    then = json.loads(path.with_suffix(".answers.json").read_text())
    for part, values in answers(hp.load(path), has_data).items():
        np.testing.assert_allclose(values, then[part], rtol=1e-5, atol=1e-9, err_msg=part)

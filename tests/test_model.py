"""The face of a model follows its specification."""

import inspect
import re
from dataclasses import fields

import pytest
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.specification import Specification


def test_every_option_is_a_documented_keyword():
    parameters = inspect.signature(hp.HPFR).parameters
    assert list(parameters)[:2] == ["formula", "data"]
    heads = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(hp.HPFR), flags=re.M)
    assert {name for head in heads for name in head.split(", ")} == set(parameters)
    for option in fields(Specification)[1:]:
        assert parameters[option.name].kind == inspect.Parameter.KEYWORD_ONLY


def test_options_survive_replace_repr_and_saving(tmp_path):
    data = trial().assign(n=lambda table: 1 + table.t % 2)
    options = {"scale": "t", "noise_scale": "arm", "weights": "n", "cluster": "arm"}
    model = build(data=data, kernel=None, **options).replace(family="normal")
    model.fit().save(tmp_path / "fit.json")
    text = repr(hp.load(tmp_path / "fit.json").model)
    assert text == repr(model)
    assert all(f"{name}={value!r}" in text for name, value in options.items())


@pytest.mark.parametrize("option", ["subject", "time", "family", "random_cov"])
def test_an_option_that_is_needed_cannot_be_none(option):
    with pytest.raises(hp.DataError, match=option):
        build(**{option: None})


def test_an_unknown_option_is_refused_with_the_nearest():
    with pytest.raises(TypeError, match=r"HPFR has no argument 'kernal'\. Did you mean 'kernel'"):
        build(kernal=None)

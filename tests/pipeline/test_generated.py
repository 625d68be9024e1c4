"""A quick sample of `python -m experiments.combinations`."""

import itertools

import pytest

import sgjax
from experiments.combinations import features
from experiments.combinations.features import FEATURES, Structure
from experiments.combinations.verdict import judge


def structure(**chosen):
    """Those features, and the first value of each other."""
    chosen = {name: values[0] for name, values in FEATURES.items()} | chosen
    assert features.is_allowed(chosen)
    return Structure(**chosen)


SAMPLE = {
    "plate": structure(
        dimension="2D",
        space="breaks",
        faces="periodic",
        material="pieces",
        physics="drift",
        units="offset",
        check="conservation",
    ),
    "march": structure(
        geometry="tube",
        faces="mixed",
        physics="cubic",
        time="steps",
        precision="float32",
        units="offset",
    ),
    "control": structure(
        geometry="mapped",
        material="function",
        physics="flow",
        control="region",
        observe="sensors",
        limits="bounds",
        units="scaled",
    ),
}


def test_the_study_has_every_pair_of_features_that_do_not_clash():
    structures = {features.structure_of(seed) for seed in features.study_seeds()}
    seen = set()
    for chosen in map(Structure._asdict, structures):
        assert features.is_allowed(chosen)
        seen.update(itertools.combinations(chosen.items(), 2))
    assert seen == set(features.allowed_pairs())


@pytest.mark.parametrize("name", SAMPLE)
def test_combined_features_are_right(name):
    for seed in range(2):
        verdict = judge(SAMPLE[name], seed)
        assert verdict.outcome == "right", (seed, verdict.reason)


def test_a_film_that_is_off_by_a_ten_thousandth_is_found(monkeypatch):
    robin = sgjax.Robin
    monkeypatch.setattr(sgjax, "Robin", lambda film, value: robin(1.0001 * film, value))
    assert judge(SAMPLE["plate"], 0).outcome == "wrong"

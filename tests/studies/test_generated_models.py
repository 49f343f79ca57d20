"""A quick share of the generated models. `python tests/generated COUNT` runs more."""

import pytest
from generated.draw import draw
from generated.outcomes import CRASH, FINDINGS, HOLDS, ONE_SIDED, WRONG, Answer, attempt, judge
from generated.relations import check, selected_relations

import episim as es

SEEDS = range(16)


def test_relations_hold_on_generated_models():
    results = [check(seed, relation) for seed in SEEDS for relation in selected_relations(seed)]
    assert [result for result in results if result.outcome in FINDINGS] == []
    assert sum(result.outcome == HOLDS for result in results) > 0.7 * len(results)


def test_a_seed_fixes_its_model():
    assert draw(5).model().to_toml() == draw(5).model().to_toml() != draw(7).model().to_toml()


@pytest.mark.parametrize(
    ("other", "outcome"),
    [
        (lambda: {"r0": (2.05, 0)}, HOLDS),
        (lambda: {"r0": (2.2, 0)}, WRONG),
        (lambda: {"r0": (float("nan"), float("nan"))}, WRONG),
        (lambda: es.r0("no_such_model"), ONE_SIDED),
        (lambda: 1 / 0, CRASH),
    ],
)
def test_faults_are_noticed(other, outcome):
    assert judge(Answer({"r0": (2.0, 0.1)}), attempt(other), symmetric=True)[0] == outcome

import pytest

from gateway.scheduling.cost import CostModel
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import JobState
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from tests.docs.pages import number, rows, section
from tests.gateway.scheduling.build import job, new_engine


def test_the_examples_costs_are_the_schedulers():
    spec, costs = MACHINES[TYPICAL_MACHINE].spec, CostModel(as_printed=False)
    terms = Terms(
        base_s=6.4e-3, prefill_s=1.8e-5, pair_s=7.8e-10, sequence_s=1.8e-5, context_s=4.45e-8
    )
    costs.update([new_engine(spec.kv_tokens, terms=terms, max_sequences=spec.max_sequences)])
    table = [[*map(number, row[1:])] for row in rows(section("scheduling", "What a request costs"))]
    costs_s = [
        costs.expected_s(job(prompt, answer, state=JobState(cached_tokens=cached)))
        for prompt, cached, answer, _ in table
    ]
    assert len(table) == 3
    assert costs_s == pytest.approx([row[-1] for row in table], rel=0.03)

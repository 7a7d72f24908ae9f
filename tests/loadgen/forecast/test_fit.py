from dataclasses import astuple, replace

import pytest

from gateway.errors import UserError
from loadgen.cli import main
from loadgen.engine.machines import MACHINES
from loadgen.engine.timing import StepTime
from loadgen.forecast.fit import fit_engine
from loadgen.request import Observed, Request
from loadgen.results import summarize
from loadgen.simulator.run import simulate
from loadgen.workload.arrivals import with_arrivals
from tests.gateway.traces.samples import json_lines

PRIOR = MACHINES["llama-8b-h100"].spec
TRUTH = replace(PRIOR, max_sequences=6, step_time=StepTime(30, 0.2, 0.1, 1e-4, 2e-6))
SIZES = [Request(0, 50 + n * 977 % 3000, 5 + n * 7 % 30) for n in range(60)]


def logged(streamed=True, queue_s=0.0, engine=None):
    requests = with_arrivals(SIZES, 2.5, 0)
    log = []
    for request, record in zip(requests, simulate(requests, TRUTH, "bare").records, strict=True):
        first_s = queue_s + record.first_token_s - record.arrival_s if streamed else None
        seen = Observed(queue_s, first_s, queue_s + record.latency_s, engine)
        log.append(replace(request, observed=seen))
    return log


@pytest.mark.parametrize("streamed", [True, False])
def test_the_fit_forecasts_another_load(streamed):
    prior = PRIOR if streamed else replace(PRIOR, max_sequences=6)
    fitted = fit_engine(logged(streamed), prior, find_sequences=streamed, find_cache=streamed)
    assert (fitted.spec.max_sequences, fitted.shows_cache) == (6, False)
    ours, real = (summarize(simulate(SIZES, spec, "bare")) for spec in (fitted.spec, TRUTH))
    assert ours["latency"]["mean"] == pytest.approx(real["latency"]["mean"], rel=0.08)


def test_a_gateways_backlog_and_its_other_engines_are_left_out():
    other = [Request(1, 9000, 9, observed=Observed(0, 50, 90, "b"))] * 30
    plain, gated = (
        fit_engine(log, TRUTH, find_cache=False, find_sequences=False).spec.step_time
        for log in (logged(), [*logged(queue_s=16, engine="a"), *other])
    )
    assert astuple(gated) == pytest.approx(astuple(plain), rel=0.02)


def test_a_log_that_states_the_cache_and_names_its_engines_is_taken_at_its_word(tmp_path, capfd):
    lines = (
        {"version": 2, "outcome": "completed", "arrived_at": n, "engine": f"http://{n % 2}"}
        | {"prompt_tokens": 9, "output_tokens": 9, "latency_s": 0.1, "kv_budget": 12_000_000}
        | {"scheduled": {"history_tokens": 0}}
        for n in range(40)
    )
    log = tmp_path / "log"
    log.write_text(json_lines(*lines))
    assert main(["simulate", "--trace", str(log), "--fit", str(log)]) == 0
    said = capfd.readouterr().err
    assert "with 12,000,000 KV tokens" in said
    assert "give --engines 2" in said
    assert "--kv-budget" not in said
    assert "note:" not in said


@pytest.mark.parametrize("known", [{"max_sequences": 4}, {"waited_for": "slots"}])
def test_slots_that_a_gateway_kept_to_come_from_its_log(known):
    seen = Observed(0, 0.1, 3.9, "a", prefix_caching=False, **known)
    log = [Request(n, 50, 40, observed=seen) for n in range(30)]
    spec = fit_engine(log, PRIOR).spec
    assert (spec.max_sequences, spec.prefix_caching) == (4, False)


def test_the_size_stated_by_an_address_that_hides_engines_is_not_believed():
    seen = Observed(0, 0.1, 0.5, "a", kv_tokens=99_000, opaque=True)
    assert not fit_engine([Request(n, 50, 9, observed=seen) for n in range(30)], PRIOR).shows_cache


def test_a_log_without_times_is_refused():
    with pytest.raises(UserError, match="the log has 0"):
        fit_engine(SIZES, PRIOR)

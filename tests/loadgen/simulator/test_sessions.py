from dataclasses import replace

import pytest

from gateway.scheduling.policy import Policy
from loadgen.engine.machines import MACHINES
from loadgen.engine.model import EngineModel, EngineSpec
from loadgen.engine.timing import UNIT_STEPS
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.arms import Setup
from loadgen.simulator.clients import Clients, Patience
from loadgen.simulator.gated import Gated
from loadgen.simulator.jobs import Gateway, Jobs
from loadgen.workload.arrivals import with_arrivals
from loadgen.workload.builtin import generate
from tests.gateway.scheduling.build import common_tokens

UNIT = Setup(EngineSpec(step_time=UNIT_STEPS), Policy())
SESSION = [
    Request(0, 640, 3, session="a"),
    Request(0, 700, 9, session="a", pause_s=10),
    Request(0, 800, 2, session="a", pause_s=5),
]
ARMS = pytest.mark.parametrize("arm", ["bare", "sorted-f"])


@ARMS
def test_a_turn_follows_the_last_answer_after_its_pause_and_finds_its_history(arm):
    result = UNIT.run(arm, SESSION)
    times = [(each.arrival_s, each.finished_s) for each in result.records]
    assert times == [(0, 3), (13, 22), (27, 29)]
    summary = summarize(result)
    assert (summary["sessions"], summary["session_time"]["mean"]) == (1, 29)
    assert summary["cache_hit_rate"] == (640 + 640) / (640 + 700 + 800)


def test_a_history_that_shrinks_is_computed_anew():
    compacted = Request(0, 300, 1, session="a", pause_s=1)
    assert UNIT.run("bare", [*SESSION, compacted]).records[-1].cached_tokens == 0


@ARMS
def test_a_timeout_ends_its_session_and_frees_the_engine(arm):
    spec = replace(UNIT.spec, kv_tokens=1024)
    setup = replace(UNIT, spec=spec, patience=Patience(deadline_s=4, timeout_s=5))
    result = setup.run(arm, [*SESSION, Request(19, 900, 1)])
    errors = [each.error for each in result.records]
    assert errors == [None, "timeout", "an earlier turn failed", None]
    assert result.records[-1].latency_s == 1
    assert summarize(result)["in_time_share"] == 0.5
    assert summarize(result)["session_time"]["mean"] is None


def test_a_refused_request_fails_with_its_session():
    clients = Clients(SESSION, Patience())
    front = Gated([EngineModel(UNIT.spec)], Gateway(Policy("fcfs", as_printed=True)), clients.fail)
    front.arrive(clients.act(0)[0][0], 0)
    front.refuse(next(iter(front._flights)), 2)
    assert (clients.unfinished, front.waiting, clients.records[0].error) == (0, 0, "HTTP 429")


def test_a_job_has_its_tenant_its_deadline_and_the_prefix_of_its_text():
    clients = Clients([replace(each, pause_s=None, tenant="t") for each in SESSION], Patience(7))
    first, second, _ = map(Jobs(Gateway(Policy())).open, clients.act(0)[0])
    assert (second.tenant, second.deadline_s, second.prompt_tokens) == ("t", 7, 700)
    assert common_tokens(second.prefix, set(first.prefix.keys)) == pytest.approx(640, rel=0.06)


def test_real_messages_share_their_prefix():
    def asking(text):
        messages = [{"role": "system", "content": "rule " * 800}, {"role": "user", "content": text}]
        return Request(0, 1002, 1, messages=messages)

    records = UNIT.run("bare", [asking("this?"), asking("or that?")]).records
    assert records[1].cached_tokens == pytest.approx(1000, abs=32)


def test_a_sticky_balancer_keeps_agents_warm():
    requests = with_arrivals(generate("agents", 8), 0.3, 0)
    fleet = Setup(MACHINES["llama-8b-h100"].spec, Policy(), engines=4)
    sticky, rotating = (summarize(fleet.run(arm, requests)) for arm in ("sticky", "bare"))
    assert sticky["cache_hit_rate"] > 0.93 > 0.87 > rotating["cache_hit_rate"]


def test_each_tenant_is_forecast_from_its_own_answers():
    lengths = {"brief": 10, "wordy": 1000}
    asked = [Request(0, 50, tokens, tenant=name) for name, tokens in lengths.items()]
    jobs = Jobs(Gateway(Policy(), history=asked * 100))
    sent, _ = Clients(asked, Patience()).act(0)
    brief, wordy = (jobs.open(flight).forecast.median for flight in sent)
    assert brief < 30 < 300 < wordy

"""Priority classes and background work, from the flags to the report."""

import json

import pytest

from loadgen.cli import main
from loadgen.client import LoadOptions, run_load
from loadgen.client.prompts import request_body, request_headers
from loadgen.request import Request
from loadgen.results import Record, Result
from loadgen.results.table import print_results
from loadgen.workload.turns import Turn
from tests.gateway.traces.samples import VIDUR, json_lines
from tests.loadgen.engine.serving import engine


@pytest.fixture
def simulate(capfd):
    def run(*flags):
        assert main(["simulate", "--json", "-", *map(str, flags)]) == 0
        return json.loads(capfd.readouterr().out)

    return run


def test_a_class_is_a_header_and_background_work_is_unstreamed_flex_without_a_deadline():
    options = LoadOptions(deadline_s=2)
    chat = Turn(Request(0, 3, 2, priority="high"), 0)
    line = Turn(Request(0, 3, 2, background=True), 1)
    assert request_headers(chat, options)["x-sortedf-priority"] == "high"
    assert "service_tier" not in request_body(chat, "m", options)
    body = request_body(line, "m", options)
    assert (body["service_tier"], "stream" in body) == ("flex", False)
    assert request_headers(line, options) == {}


@pytest.mark.parametrize("client", ["aiohttp", "openai"])
async def test_both_kinds_complete_in_one_run(client):
    requests = [Request(0, 3, 2, background=True), Request(0, 3, 2)]
    async with engine() as server:
        result = await run_load(requests, server.url, LoadOptions(client=client))
    seen = [(e.class_name, e.error, e.first_token_s is None) for e in result.records]
    assert seen == [("background", None, True), ("default", None, False)]


@pytest.mark.parametrize(("first", "second"), [("high", "low"), ("low", "high")])
def test_the_simulated_gateway_serves_the_higher_class_first(simulate, first, second):
    flags = "--priority", "high", "--priority", "low", "--priorities", f"{first},{second}"
    classes = simulate("--workload", "chats", "--requests", 60, *flags)["classes"]
    assert classes[first]["requests"] + classes[second]["requests"] == 60
    assert classes[first]["latency"]["mean"] < 0.6 * classes[second]["latency"]["mean"]


def test_a_class_with_no_rank_is_refused(capfd):
    assert main(["simulate", "--requests", "3", "--priority", "gold"]) == 2
    assert "--priorities" in capfd.readouterr().err


def test_background_work_is_added_from_a_file_and_reported_apart(simulate, tmp_path):
    (lines := tmp_path / "lines.csv").write_text(VIDUR)
    result = simulate(
        *("--requests", 5, "--rate", 1, "--ttft-goal", 900, "--machine", "llama-8b-h100"),
        *("--background", 4, "--background-trace", lines),
    )
    assert [e["prompt_tokens"] for e in result["records"] if e["background"]] == [1200, 30, 7, 1200]
    assert {name: own["completed"] for name, own in result["classes"].items()} == {
        "background": 4,
        "default": 5,
    }
    assert result["within_goals_share"] == 1
    (saved := tmp_path / "result.json").write_text(json.dumps(result))
    assert main(["report", str(saved), "-o", str(page := tmp_path / "page.html")]) == 0
    assert '<th scope="row" class="part">background</th>' in page.read_text()


@pytest.mark.parametrize(
    ("names", "classes"), [(["high", "low"], ["background", "high", "low"]), (["gold"] * 2, None)]
)
def test_a_request_log_is_replayed_with_its_classes_if_it_has_several(
    simulate, tmp_path, names, classes
):
    line = {"version": 2, "outcome": "completed", "arrived_at": 0}
    line |= {"prompt_tokens": 9, "output_tokens": 9}
    lines = [{"priority": name} for name in names] + [{"priority": "x", "background": True}]
    (log := tmp_path / "log").write_text(json_lines(*(line | each for each in lines)))
    assert list(simulate("--trace", log)["classes"]) == (classes or ["background", "default"])


CHATS = "--workload", "chats", "--machine", "llama-70b-4xh100", "--requests", "20", "--rate", "1"


def test_simulated_background_work_yields_to_chats(simulate):
    bare, gated = (
        simulate(*CHATS, "--background", 120, "--ttft-goal", 2, "--policy", policy)
        for policy in ("bare", "sorted-f")
    )
    assert bare["within_goals_share"] < 0.5 < 0.9 < gated["within_goals_share"]
    assert gated["classes"]["background"]["completed"] == 120


def test_the_forecast_finds_more_room_for_batches_within_a_looser_goal(capfd, tmp_path):
    (lines := tmp_path / "lines.csv").write_text("prompt_tokens,output_tokens\n3000,40")
    rooms = []
    for goal_s in ("0.025", "0.08"):
        flags = "--rates", "1", "--tpot-goal", goal_s, "--background-trace", str(lines)
        assert main(["sweep", *CHATS, *flags, "--json", "-"]) == 0
        document = json.loads(capfd.readouterr().out)
        assert any(each.startswith("Room for batch work") for each in document["verdict"])
        rooms.append(document["batch_room"])
    tight, loose = rooms
    prompts_a_day = 86_400 / (3000 * 0.056e-3)  # If the engine did nothing but read them.
    assert 0 < 1.5 * tight["requests_per_day"] < loose["requests_per_day"] < prompts_a_day
    assert loose["prompt_tokens_per_day"] == pytest.approx(3000 * loose["requests_per_day"])
    assert loose["interactive"]["within_goals_share"] >= 0.9


def test_the_table_keeps_background_work_out_of_the_main_rows(capsys):
    records = [Record(0, 9, 9, finished_s=2), Record(0, 9, 9, finished_s=50, background=True)]
    print_results([Result("run", {}, records)])
    shown = " ".join(capsys.readouterr().out.split())
    assert "Latency mean (s) 2.00 " in shown
    assert "background: mean (s) 50" in shown

import argparse
import csv
import json
from pathlib import Path

import pytest

from gateway.errors import UserError
from loadgen.results import Record, Result, Sample, summarize
from loadgen.results.file import read_result, write_csv, write_result
from loadgen.results.options import add_output_arguments, check_outputs, write_outputs
from loadgen.results.table import print_results

FIXTURE = Path(__file__).parent / "fixtures" / "result_v1.json"


def example(label="example"):
    records = [
        Record(0.0, 10, 5, 1.0, 3.0, 0.5, None, 0.25, 12, 5),
        Record(1.0, 20, 1, 2.0, 2.0),
        Record(2.0, 30, 9, 3.0, 10.0, error="HTTP 503"),
        Record(6.0, 40, 9),
    ]
    samples = [Sample(1.0, 2, 100, 400)]
    return Result(
        label, {"seed": 7}, records, samples, "simulated", True, False, {"preemptions": 1}
    )


def flags(*words):
    parser = argparse.ArgumentParser()
    add_output_arguments(parser)
    parser.set_defaults(trace=None)
    return parser.parse_args(map(str, words))


def test_failures_are_counted_and_kept_out_of_latency():
    summary = summarize(example())
    assert (summary["requests"], summary["completed"], summary["failed"]) == (4, 2, 2)
    assert summary["errors"] == {"HTTP 503": 1, "unfinished": 1}
    assert summary["latency"] == pytest.approx(
        {"mean": 2, "p50": 2, "p95": 2.9, "p99": 2.98, "max": 3}
    )
    assert (summary["ttft"]["mean"], summary["tpot"]["mean"]) == (1, 0.5)
    assert (summary["drain_s"], summary["offered_per_s"]) == (10, 0.5)
    assert summary["throughput"] == {"requests_per_s": 0.2, "output_tokens_per_s": 0.6}


def test_a_result_without_records_has_no_figures():
    summary = summarize(Result("", {}, []))
    assert summary["latency"]["mean"] is summary["drain_s"] is summary["offered_per_s"] is None


def test_a_version_1_file_opens():
    assert read_result(FIXTURE) == example()


def test_a_version_2_file_opens_with_its_sessions_tenants_and_deadlines():
    summary = summarize(read_result(FIXTURE.with_name("result_v2.json")))
    assert (summary["sessions"], summary["session_time"]["max"]) == (1, 9)
    assert (summary["cache_hit_rate"], summary["in_time_share"]) == (0.25, 0.5)
    assert summary["tenants"]["b"]["latency"]["mean"] == 3


def test_a_version_3_file_opens_with_its_classes_and_goals():
    summary = summarize(read_result(FIXTURE.with_name("result_v3.json")))
    classes = summary["classes"]
    assert {name: own["latency"]["mean"] for name, own in classes.items()} == {
        "background": 50,
        "default": 3,
        "high": 2.5,
    }
    # In time; a late first token; slow tokens; unstreamed and in time.
    assert summary["within_goals_share"] == 0.5
    assert (classes["background"]["within_goals_share"], summary["offered_per_s"]) == (None, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_written_file_reads_back(tmp_path, encoding):
    path = tmp_path / "result.json"
    write_result(path, example("naïve"))
    path.write_bytes(path.read_text().encode(encoding))
    assert read_result(path) == example("naïve")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "has version 4"),
        ("sortedf-result", "other", "not a result file"),
        ('"prompt_tokens": 20', '"prompt_tokens": "many"', r"records\.1\.prompt_tokens"),
        ('"version": 1,', '"version": 1', "line 4"),
    ],
)
def test_a_wrong_file_is_explained(tmp_path, old, new, message):
    path = tmp_path / "result.json"
    path.write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(UserError, match=message):
        read_result(path)


def test_csv_has_a_row_for_each_request_and_no_formula(tmp_path):
    write_csv(tmp_path / "out.csv", example('=SUM(1,2)"'))
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["latency_s"] for row in rows] == ["3.0", "1.0", "", ""]
    assert rows[0]["label"] == "'=SUM(1,2)\""


def test_the_table_compares_with_the_first_and_shows_labels_as_text(capsys):
    faster = Result("[/b]\x1b[2J", {}, [Record(0.0, 1, 1, finished_s=0.5)])
    print_results([example("[red]a"), faster])
    shown = capsys.readouterr().out
    assert "4.00x lower" in shown
    assert "[/b] [2J" in shown
    assert "Failed in [red]a: 1 HTTP 503, 1 unfinished" in shown


def test_json_on_standard_output_is_alone_there(capsys):
    write_outputs(flags("--json", "-", "--label", "mine"), example())
    shown = capsys.readouterr()
    document = json.loads(shown.out)
    assert (document["label"], document["completed"], document["latency"]["max"]) == ("mine", 2, 3)
    assert "Latency mean" in shown.err


def test_bad_destinations_are_refused_before_the_work(tmp_path):
    with pytest.raises(UserError, match="cannot write"):
        check_outputs(flags("--csv", tmp_path / "absent" / "out.csv"))
    with pytest.raises(UserError, match="both name"):
        check_outputs(flags("--csv", "-", "--json", "-"))

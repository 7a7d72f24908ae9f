"""The requests in a report of guidellm, whose layout changed with versions 0.2 and 0.4."""

from collections.abc import Iterator
from typing import Any

from gateway.traces.findings import Findings
from gateway.traces.flatten import objects, reach
from gateway.traces.summaries import GUIDELLM_ADVICE, refusal

Record = dict[str, Any]

_PATHS = {  # Newest first.
    "start_time": ("request_start_time", "info.timings.request_start", "start_time"),
    "end_time": ("request_end_time", "info.timings.request_end", "end_time"),
    "ttft_ms": ("time_to_first_token_ms",),
    "prompt_tokens": ("prompt_tokens", "input_metrics.text_tokens", "prompt_token_count"),
    "output_tokens": ("output_tokens", "output_metrics.text_tokens", "output_token_count"),
    "cached_tokens": ("cached_tokens",),
    "messages": ("request_args.body.messages",),
    "prompt": ("request_args.body.prompt", "prompt"),
}


def is_guidellm(record: Record) -> bool:
    """Its report, or a scenario, whose `data` has the lengths to draw from."""
    if "data" in record and not record.keys().isdisjoint(("profile", "rate_type")):
        return True
    marks = ("benchmarks", "requests", "results", "run_stats", "scheduler_state", "type_")
    runs = objects(record, "benchmarks")
    return any(not run.keys().isdisjoint(marks) for run in runs) or record.get("benchmarks") == []


def guidellm_requests(report: Record, findings: Findings) -> Iterator[Record]:
    outer = objects(report, "benchmarks")
    runs = [run for each in outer for run in objects(each, "benchmarks") or [each]]
    kept = [objects(run, "requests.successful") or objects(run, "results") for run in runs]
    if not any(kept):
        raise ValueError(refusal(GUIDELLM_ADVICE))
    if len(runs) > 1:
        findings.assume(f"{len(runs):,} benchmarks are read as one trace (see --time-window)")
    for run, requests in zip(runs, kept, strict=True):
        total = _first(run, ("request_totals.successful", "metrics.request_totals.successful"))
        if type(total) is int and total > len(requests):
            findings.assume(f"only a sample of the requests, so too low a rate; {GUIDELLM_ADVICE}")
        has_turns = any(reach(each, "info.turn_index") for each in requests)
        for each in requests:
            session = reach(each, "info.conversation_id") if has_turns else None
            request = {name: _first(each, paths) for name, paths in _PATHS.items()}
            if "output_token_count" in each:  # Only in 0.1 is this a length of time.
                request["ttft_s"] = each.get("first_token_time")
            yield request | {"session": session}
        for path in ("requests.errored", "requests.incomplete", "errors"):
            yield from ({"status": "failed"} for _ in objects(run, path))


def _first(record: Record, paths: tuple[str, ...]) -> Any:
    return next((value for path in paths if (value := reach(record, path)) is not None), None)

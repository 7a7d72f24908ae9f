"""Tell a benchmark's totals and settings from its requests. Both may have lengths."""

import re
from collections.abc import Sequence

GUIDELLM_ADVICE = "give guidellm's benchmarks.json, written without --output-sampling"

_AIPERF_ADVICE = "give AIPerf's profile_export.jsonl, which --export-level records writes"
_TOOLS = (  # The first whose names are all there.
    ("totaloutputtokensretokenized", "run SGLang's bench_serving again with --output-details"),
    ("totalinputtokens completed", "run vllm bench serve again with --save-result --save-detailed"),
    ("meanttftms numprompts", "run vllm bench serve again with --save-result --save-detailed"),
    ("numrequests totalnumtokens", "run vllm bench serve with --save-result --save-detailed"),
    ("meaninputtokens", "give the *_individual_responses.json in LLMPerf's --results-dir"),
    ("requestthroughputavg", _AIPERF_ADVICE),
    ("metric avg min max", _AIPERF_ADVICE),
    ("loadsummarycount", "set report.request_lifecycle.per_request to true in inference-perf"),
    ("runinfo", GUIDELLM_ADVICE),
    ("runid successfulrequests", GUIDELLM_ADVICE),
    ("specdata", GUIDELLM_ADVICE),
)
# One request has many gaps between tokens, but only one latency and one length of each kind.
_STATISTIC = r"(mean|avg|average|median|std|stdev|stddev|p\d\d\d?)"
_MEASURE = (
    r"(ttft|timetofirsttoken|e2el?|(e2e|request|endtoend)?latency"
    r"|(input|output|prompt|completion)(tokens|len|length))(ms|s)?"
)
_OF_MANY = re.compile(
    rf"({_STATISTIC}{_MEASURE}|{_MEASURE}{_STATISTIC})(ms|s)?"
    r"|request(throughput|s?persec(ond)?)|reqs?pers(ec)?"
)
_OF_A_RUN = re.compile(
    rf"({_OF_MANY.pattern}|concurrency|requestrate|qps|outputthroughput|totalinputtokens)$"
)


def summary_problem(plain_names: Sequence[str], *, may_be_a_request: bool) -> str | None:
    """`may_be_a_request`: the row has a time or a text, so a run's settings may be its tags."""
    names = set(plain_names)
    for marks, advice in _TOOLS:
        if names >= set(marks.split()):
            return refusal(advice)
    if any(map(_OF_MANY.fullmatch, names)) or (
        not may_be_a_request and any(map(_OF_A_RUN.search, names))
    ):
        return refusal(
            "have the tool keep a row for each, as vllm bench serve does with --save-detailed, "
            "or give --column output=NAME if these are requests"
        )
    return None


def refusal(advice: str) -> str:
    return f"a benchmark's settings or totals only, not its requests; {advice}"

"""The figures that describe a trace."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from gateway.traces.trace import Trace
from loadgen.request import Request
from loadgen.workload.prefixes import with_prefix_ids

SUMMARY_VERSION = 1
PEAK_WINDOW_S = 60


def summarize(trace: Trace) -> dict[str, Any]:
    requests = trace.requests
    prompts = np.array([request.prompt_tokens for request in requests])
    outputs = np.array([request.output_tokens for request in requests])
    models = Counter(request.model for request in requests if request.model)
    return {
        "version": SUMMARY_VERSION,
        "format": trace.format,
        "requests": len(requests),
        "skipped_rows": trace.skipped_rows,
        "duration_s": requests[-1].arrival_s,
        "rate_per_s": _rate_per_s(requests) if trace.has_common_clock else None,
        "peak_rate_per_s": _peak_rate_per_s(requests) if trace.has_common_clock else None,
        "has_common_clock": trace.has_common_clock,
        "sessions": len({request.session for request in requests} - {None}),
        "tenants": len({request.tenant for request in requests} - {None}),
        "prompt_tokens": int(prompts.sum()),
        "output_tokens": int(outputs.sum()),
        "lengths": {
            "prompt": _spread(prompts),
            "output": _spread(outputs),
            "total": _spread(prompts + outputs),
        },
        "shared_prefix_tokens": _shared_prefix_tokens(with_prefix_ids(requests)),
        "requests_with_messages": sum(request.messages is not None for request in requests),
        "top_models": dict(models.most_common(5)),
        "notes": trace.notes,
    }


def _spread(lengths: np.ndarray[Any, Any]) -> dict[str, float]:
    p50, p95, p99 = np.percentile(lengths, (50, 95, 99)).tolist()
    return {
        "min": int(lengths.min()),
        "mean": float(lengths.mean()),
        "p50": p50,
        "p95": p95,
        "p99": p99,
        "max": int(lengths.max()),
    }


def _rate_per_s(requests: Sequence[Request]) -> float | None:
    """Of requests, where a replay's --rate counts sessions."""
    return (len(requests) - 1) / requests[-1].arrival_s if requests[-1].arrival_s else None


def _peak_rate_per_s(requests: Sequence[Request]) -> float | None:
    if requests[-1].arrival_s < PEAK_WINDOW_S:
        return None
    times_s = np.array([request.arrival_s for request in requests])
    in_window = np.searchsorted(times_s, times_s + PEAK_WINDOW_S) - np.arange(len(times_s))
    return int(in_window.max()) / PEAK_WINDOW_S


def _shared_prefix_tokens(requests: Sequence[Request]) -> int | None:
    """Prompt tokens that an earlier request's prefix covers: the hits of an unbounded cache."""
    seen: set[int] = set()
    shared_tokens = 0
    for request in requests:
        prefix = shared_blocks = 0
        for block_id in request.prefix_ids:
            prefix = hash((prefix, block_id))
            shared_blocks += prefix in seen
            seen.add(prefix)
        shared_tokens += min(shared_blocks * request.prefix_block_tokens, request.prompt_tokens)
    return shared_tokens if seen else None

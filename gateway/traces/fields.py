"""The names that files give to each field of a request."""

import re
import unicodedata
from functools import lru_cache

_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nano", "nanos", "nanoseconds"), "ns"),
}

# Where a row has several names for a field, the first wins.
_COUNTS = {
    "prompt": "num_prefill_tokens context_tokens request_tokens input_length prompt_tokens "
    "input_tokens prompt_length prompt_len input_len num_prompt_tokens num_input_tokens "
    "prompt_token_count input_token_count token_count.prompt prompt_eval_count tokens_in "
    "tokens_prompt input_tokens_total input_sequence_length isl tokens_evaluated usage.input "
    "tokens.input number_input_tokens input_usage usage_details.input",
    "output": "num_decode_tokens generated_tokens response_tokens output_length output_tokens "
    "completion_tokens output_len num_output_tokens output_sequence_length candidates_token_count "
    "output_token_count osl token_count.completion eval_count tokens_out tokens_completion "
    "expected_output_len tokens_predicted usage.output tokens.output number_output_tokens "
    "generation_tokens output_usage usage_details.output",
    "cached": "cache_read_input_tokens cache_read_tokens cached_tokens cached_input_tokens "
    "prompt_cache_hit_tokens cached_content_token_count cache_read_input_token_count "
    "tokens_cached input_cached_tokens input_cache_read",
    "cache_written": "cache_creation_input_tokens cache_write_input_tokens cache_creation_tokens "
    "cache_write_tokens cache_write_input_token_count input_cache_creation",
}
_TIMES = {  # Each may end in a unit.
    "time": "arrived_at arrival arrival_time start_time start_time_unix started_at received_at "
    "request_start request_start_time launch_time request_timestamp timing_events.timestamp "
    "timestamp created_at created datetime ts time t date",
    "first_token_at": "first_token_at completion_start_time",
    "end_at": "last_token_at end_time end_time_unix ended_at completed_at finished_at "
    "request_end_time finish_time",
    "queue": "sent queue",
    "first_token": "ttft time_to_first_token latency.time_to_first_token",
    "latency": "latency latency.e2e e2e_latency api_time elapsed_time request_duration duration "
    "request_latency end_to_end_latency",
    "pause": "pause think_time delay",
    "pause_after": "tool_wait_after",
}
_OTHERS = {
    "prefix": "prefix_len",
    "hash_ids": "hash_ids",
    "block_tokens": "block_size",
    "digests": "prefix_hashes",
    "digest_tokens": "prefix_tokens",
    "messages": "messages",
    "text": "prompt text_input prompt_text input text prompt_token_ids instruction question",
    "answer": "completion choices.message.content choices.text response answer output",
    "max_tokens": "max_completion_tokens max_tokens max_output_tokens",
    "sequences": "sequences",
    "route": "route",
    "model": "model",
    "engine": "engine api_base",
    "kv_budget": "kv_budget",
    "session": "session session_id metadata.x_correlation_id conversation_id thread_id chat_id",
    "parent": "parent_chat_id",
    "turn": "turn round_idx round_index turn_index",
    "tenant": "tenant tenant_id team_id client client_id user_id user end_user",
    "message_id": "message.id payload.info.total_token_usage.total_tokens",
    "version": "version",
    "outcome": "outcome",
    "status": "status_code status.status_code http_status status result.type success",
    "error": "error error.type error.message error.code was_cancelled cancelled",
    "finish_reason": "finish_reason choices.finish_reason finish_reasons stop_reason "
    "incomplete_details.reason",
    "operation": "operation.name openinference.span.kind traceloop.span.kind mlflow.span_type "
    "run_type span_kind",
    "requests": "api_requests num_model_requests num_prompts num_requests request_count "
    "total_requests",
    "cache_hit": "cache_hit",
}
# Read only from the gateway's request log: elsewhere these names mean other things.
LOG_ONLY = (
    *("priority", "background", "observe", "waited_for"),
    *("max_sequences", "prefix_caching", "opaque"),
)
# What logs put around a request or its answer.
_ANSWER_WRAPPERS = frozenset({"response", "responsebody", "message", "result"})
WRAPPERS = _ANSWER_WRAPPERS | {
    *("request", "requestbody", "proxyserverrequest", "body", "payload", "params", "data"),
    *("usage", "metadata", "attributes", "spanattributes", "tags", "genai", "llm"),
    *("source", "fields", "jsonpayload", "span", "log", "metrics"),
    *("info", "lasttokenusage", "usagedetails"),
}
# What a benchmark was asked to send.
SETTINGS = frozenset({"config", "inputconfig", "configuration", "settings", "args", "spec"})
_TOKENS = re.compile(r"tokens|tokencount|usage.*(in|out)put|toks$|len$|length$")
_NOT_A_PART = re.compile(r"total|max|limit|details|ephemeral|cost|price|persec|pers$|contentlength")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without letter case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


_KNOWN = {
    plain(name + unit): (field, rank)
    for table, units in ((_COUNTS | _OTHERS, [""]), (_TIMES, ["", *_TIME_UNITS]))
    for field, names in table.items()
    for unit in reversed(units)
    for rank, name in enumerate(names.split())
}


@lru_cache(maxsize=4096)
def field_named(name: str) -> tuple[str, tuple[int, ...]] | None:
    """The field that a heading or a dotted key holds, and its rank among others that do."""
    parts = [plain(part) for part in re.sub(r"(?i)^usage[_ ]", "usage.", name).split(".")]
    for depth in range(len(parts)):
        if known := _KNOWN.get("".join(parts[depth:])):
            (field, rank), around = known, set(parts[:depth])
            is_unusual, in_answer = not around <= WRAPPERS, bool(around & _ANSWER_WRAPPERS)
            if (
                (is_unusual and (field not in _COUNTS or around & SETTINGS))
                or (in_answer and field in ("messages", "text"))
                or (depth and may_be_a_duration(parts[-1]) and field == "time")
            ):
                return None
            return field, (is_unusual, rank, in_answer, depth)
    return None


def may_be_a_duration(name: str) -> bool:
    """Whether a name for the time of arrival is also used for how long a request took."""
    return plain(name) in {f"time{unit}" for unit in ("", *_TIME_UNITS)}


def looks_like_tokens(name: str) -> bool:
    """Totals, limits, prices and breakdowns are not tokens that a request could be missing."""
    return bool(_TOKENS.search(plain(name))) and not _NOT_A_PART.search(plain(name))


@lru_cache(maxsize=4096)
def time_unit_named(text: str) -> str | None:
    """The unit that ends a heading such as `arrival_ms`, `arrivalMs` or `Time (ms)`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    return _TIME_UNITS.get(plain(words[-1])) if words else None

"""The request, and the job, for the rest of an answer."""

from typing import Any

from gateway.dialects.chat import CHAT
from gateway.dialects.fields import mapping, read_count
from gateway.scheduling.job import Forecast, Job, JobState

# A grammar or a parser would start afresh, or the answer refers to positions in the first prompt.
_UNSAFE_FIELDS = (
    *("tools", "functions", "structured_outputs", "structural_tag", "grammar", "json_schema"),
    *("regex", "ebnf", "use_beam_search", "echo", "suffix", "audio", "prompt_embeds"),
    *("return_token_ids", "truncate_prompt_tokens"),
)
_COUNTS_OF_OUTPUT = ("max_tokens", "max_completion_tokens", "n_predict")


def can_continue(route: str, body: dict[str, Any]) -> bool:
    if any(value for key, value in body.items() if key in _UNSAFE_FIELDS or "guided_" in key):
        return False
    form = body.get("response_format")
    if (form and mapping(form).get("type") != "text") or body.get("prompt_logprobs") is not None:
        return False
    if route != CHAT:
        return _only_text(body.get("prompt")) is not None and body.get("logprobs") is None
    last = body["messages"][-1]
    if body.get("continue_final_message"):
        return isinstance(last.get("content"), str)
    # Engines disagree on whether a last message of the assistant's is continued or answered.
    return last.get("role") != "assistant" and body.get("add_generation_prompt") is not False


def continued_body(
    route: str, body: dict[str, Any], text: str, tokens: int, limit: int | None
) -> dict[str, Any]:
    """`text` is the answer so far, of `tokens` tokens. `limit` is that of the whole answer."""
    body = dict(body)
    for key in _COUNTS_OF_OUTPUT:
        if count := read_count(body, key):
            body[key] = max(1, count - tokens)
    if least := read_count(body, "min_tokens"):
        body["min_tokens"] = max(0, least - tokens)
    if route != CHAT:
        body["prompt"] = f"{_only_text(body['prompt'])}{text}"
        if limit:  # It may be the engine's default, which would start again.
            body["max_tokens"] = limit - tokens
    elif text:
        messages = list(body["messages"])
        begun = {"role": "assistant", "content": ""}
        if body.get("continue_final_message"):
            begun = messages.pop()
        body["messages"] = [*messages, begun | {"content": begun["content"] + text}]
        body |= {"continue_final_message": True, "add_generation_prompt": False}
    return body


def continued_job(job: Job, tokens: int) -> Job:
    """After `job` has made `tokens`. It has no deadline, as an answer that has begun is not cut."""
    limit = job.max_output and max(1, job.max_output - tokens)

    def left(total: int) -> int:
        return max(1, min(total - tokens, limit or total))

    median = left(job.forecast.median_after(tokens))
    low, high = min(left(job.forecast.low), median), max(left(job.forecast.high), median)
    return Job(
        job.model,
        job.prompt_tokens + tokens,
        Forecast(low, median, high, median, median * median),
        max_output=limit,
        stated_max_output=job.stated_max_output and max(1, job.stated_max_output - tokens),
        priority=job.priority,
        prefix=job.prefix,
        route=job.route,
        session=job.session,
        tenant=job.tenant,
        tenant_weight=job.tenant_weight,
        state=JobState(failed_on=job.state.engine),
    )


def _only_text(prompt: Any) -> str | None:
    only = prompt[0] if isinstance(prompt, list) and len(prompt) == 1 else prompt
    return only if isinstance(only, str) else None

"""Keeps a prompt that can never run from waiting for room, while others wait behind it."""

from gateway.dialects.prompt import Prompt
from gateway.estimation.estimator import Estimate
from gateway.scheduling.job import NO_PREFIX
from gateway.server.outcomes import Outcome, Refusal

_WORST_OVERESTIMATE = 8  # Of tokens from bytes, as for text that is mostly spaces.


def fit_to_context(estimate: Estimate, prompt: Prompt, limit: int) -> None:
    """Refuse a prompt that is surely too long for every engine.

    Where there is doubt the engine decides, and the job is sized as the longest that it can take.
    """
    job, prompts = estimate.job, max(1, len(prompt.texts) + len(prompt.token_ids))
    if job.prompt_tokens <= limit * prompts:
        return
    least = max(estimate.known_tokens, estimate.text_tokens / _WORST_OVERESTIMATE) / prompts
    least *= 1 - prompt.doubtful_bytes / max(1, prompt.text_bytes)
    if least > limit and not prompt.may_truncate:
        # Clients know these phrases and this code, and shorten their history.
        message = (
            f"The prompt is too long: {job.prompt_tokens // prompts} tokens > {limit} maximum. "
            f"This model's maximum context length is {limit} tokens."
        )
        raise Refusal(Outcome.BAD_REQUEST, message, code="context_length_exceeded")
    job.prompt_tokens, job.prefix = limit * prompts, NO_PREFIX

"""What a request's headers say of its length, its urgency and its conversation."""

import re
from collections.abc import Mapping
from hashlib import blake2b

from gateway.server.outcomes import Outcome, Refusal

_COUNT = re.compile(r"[1-9][0-9]{0,8}")
# The most exact first. Codex's sub-agents share a session, but each has a thread of its own.
_SESSION_HEADERS = (
    *("x-sortedf-session", "thread-id", "x-claude-code-session-id", "x-session-affinity"),
    *("x-session-id", "session-id", "session_id", "x-dynamo-session-id"),
    *("x-litellm-session-id", "x-smg-routing-key"),
)


def output_hint_tokens(headers: Mapping[str, str]) -> int | None:
    return _count(headers, "x-sortedf-output-hint", "a count of tokens")


def deadline_s(headers: Mapping[str, str]) -> float | None:
    milliseconds = _count(headers, "x-sortedf-deadline-ms", "a count of milliseconds")
    return milliseconds and milliseconds / 1000


def is_retry(headers: Mapping[str, str]) -> bool:
    """OpenAI's and Anthropic's SDKs count their attempts in a header."""
    return bool(_COUNT.fullmatch(headers.get("x-stainless-retry-count", "")))


def session(headers: Mapping[str, str], tenant: str, named_in_body: str | None) -> int | None:
    """The same number in every process. No tenant can name another's session."""
    if not (name := next(filter(None, map(headers.get, _SESSION_HEADERS)), named_in_body)):
        return None
    agent = headers.get("x-claude-code-agent-id", "")  # A sub-agent has a context of its own.
    text = f"{tenant}\n{agent}\n{name}".encode(errors="replace")
    return int.from_bytes(blake2b(text, digest_size=8).digest()) >> 1


def _count(headers: Mapping[str, str], name: str, meaning: str) -> int | None:
    if (value := headers.get(name)) is None:
        return None
    if not _COUNT.fullmatch(value):
        raise Refusal(Outcome.BAD_REQUEST, f"{name} must be {meaning}.")
    return int(value)

"""How requests are sent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from loadgen.request import Request


@dataclass(frozen=True, slots=True)
class LoadOptions:
    model: str | None = None  # By default a request's own if it is served, or the first listed.
    api_key: str | None = field(default=None, repr=False)
    api: Literal["chat", "completions"] = "chat"
    stream: bool = True
    token_ids: bool = False  # Completions only.
    hide_lengths: bool = False  # Only the simulated engine then knows how long to answer.
    client: Literal["aiohttp", "openai"] = "aiohttp"
    timeout_s: float | None = None
    seed: int = 0  # Of the made-up prompts. Runs with the same seed send the same prompts.
    sample_every_s: float | None = 1.0
    extra_body: Callable[[Request], Mapping[str, Any]] | None = None  # Such as a priority.
    session_header: str | None = None  # Its name. By default only the prompt shows the session.
    deadline_s: float | None = None

    @property
    def path(self) -> str:
        return "/v1/chat/completions" if self.api == "chat" else "/v1/completions"

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.api_key}"} if self.api_key else {}

    @property
    def settings(self) -> dict[str, Any]:
        """What a result file may keep."""
        names = (
            "model",
            "api",
            "stream",
            "token_ids",
            "hide_lengths",
            "client",
            "timeout_s",
            "seed",
            "session_header",
            "deadline_s",
        )
        return {name: getattr(self, name) for name in names}

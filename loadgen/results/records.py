"""The raw measurements. All times of one result are seconds on one clock."""

from dataclasses import dataclass, field
from typing import Any, Literal

from loadgen.workload.turns import Turn

BACKGROUND, DEFAULT_CLASS = "background", "default"

EngineKind = Literal["simulated", "real", "unknown"]


@dataclass(slots=True)
class Record:
    """One request. It has completed if it has `finished_s` and no `error`."""

    # As planned, so that a late sender cannot hide waiting. A session's later turn is planned
    # for the end of the answer before it, plus its pause.
    arrival_s: float
    prompt_tokens: int
    output_tokens: int
    first_token_s: float | None = None
    finished_s: float | None = None
    queue_s: float | None = None  # Time spent in the gateway's backlog.
    error: str | None = None  # A short kind, such as "HTTP 429"; never the server's own words.
    sent_s: float | None = None
    usage_prompt_tokens: int | None = None  # As the engine counted them.
    usage_output_tokens: int | None = None
    cached_tokens: int | None = None  # Of the prompt, found in the engine's prefix cache.
    session: int | None = None
    tenant: str | None = None
    deadline_s: float | None = None  # From its arrival.
    priority: str | None = None  # The name of its class.
    background: bool = False

    @classmethod
    def planned(cls, turn: Turn, deadline_s: float | None) -> "Record":
        request = turn.request
        sizes = request.prompt_tokens, request.output_tokens
        return cls(
            request.arrival_s,
            *sizes,
            session=turn.session,
            tenant=request.tenant,
            deadline_s=None if request.background else deadline_s,
            priority=request.priority,
            background=request.background,
        )

    def never_sent(self, now_s: float) -> None:
        """Counting it as failed keeps a run that ends sessions early from looking better."""
        self.arrival_s, self.error = now_s, "an earlier turn failed"

    @property
    def latency_s(self) -> float | None:
        """None unless the request completed."""
        if self.error is not None or self.finished_s is None:
            return None
        return self.finished_s - self.arrival_s

    @property
    def class_name(self) -> str:
        return BACKGROUND if self.background else self.priority or DEFAULT_CLASS

    @property
    def produced_tokens(self) -> int:
        return self.output_tokens if self.usage_output_tokens is None else self.usage_output_tokens


@dataclass(frozen=True, slots=True)
class Sample:
    """The target's state at one moment, summed over its engines."""

    at_s: float
    backlog: int
    kv_used_tokens: int | None = None
    kv_budget_tokens: int | None = None


@dataclass(slots=True)
class Result:
    label: str
    settings: dict[str, Any]  # All that is needed to repeat the run, the seed included.
    records: list[Record]
    samples: list[Sample] = field(default_factory=list)
    engine: EngineKind = "unknown"
    lengths_visible: bool = False  # Whether the scheduler could see true output lengths.
    interrupted: bool = False
    counters: dict[str, int] = field(default_factory=dict)  # Such as "preemptions".
    ttft_goal_s: float | None = None
    tpot_goal_s: float | None = None

    @property
    def conditions(self) -> str:
        """What every latency figure must be read with."""
        lengths = "visible" if self.lengths_visible else "hidden"
        return f"{self.engine} engine, lengths {lengths}" + ", interrupted" * self.interrupted

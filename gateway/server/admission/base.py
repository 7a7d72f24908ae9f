"""The seam between finding a request its engine, and running it there."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from gateway.backends.engine import Engine
from gateway.dialects.summary import Summary
from gateway.scheduling.job import Forecast, Job
from gateway.server.admission.quota import Charge
from gateway.server.outcomes import Refusal


class Admission(ABC):
    """One request's hold on the fleet."""

    model = ""
    job: Job | None = None  # Only a request that generates text has one.
    hides_output = False  # Its stream may be silent while the engine works.
    tokens_per_event = 1.0  # In the streams of the engine that it was last given.
    charge: Charge | None = None  # Only a tenant with a quota has one.
    # What is known so far, for the request's record, which says what each means.
    first_job: Job | None = None  # Before any resumption.
    forecast: Forecast | None = None
    priority: str | None = None
    background = False
    deadline_s: float | None = None
    queue_s: float | None = None
    waited_for: str | None = None
    sent_s: float | None = None
    sequences = 1
    max_tokens: int | None = None
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None

    @abstractmethod
    async def enter(self) -> None:
        """Read and check the request, and choose its model."""

    @abstractmethod
    async def next_engine(self) -> Engine:
        """Wait for the engine of the next attempt."""

    @abstractmethod
    def step_back(self) -> None:
        """Give up the engine of a failed attempt, before the next."""

    @abstractmethod
    def release(self, summary: Summary | None = None) -> None:
        """Give up everything for good. Call it once. `summary` is a whole answer's."""

    def replace_job(self, job: Job) -> None:
        """End the present job, and wait with another that continues its answer."""
        self.job = job

    def on_eviction(self, callback: Callable[[], None]) -> None:  # noqa: B027
        """What to call if the scheduler takes the present attempt back."""

    def stop(self, refusal: Refusal) -> None:  # noqa: B027
        """End a wait with `refusal`."""

"""Turns a simulated request into a job by the server's own estimation, from the text of `run`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.fields import BadRequest
from gateway.errors import UserError
from gateway.estimation.estimator import Count, Estimate, Estimator
from gateway.estimation.output import Predictor
from gateway.estimation.prefix import blocks_of
from gateway.scheduling.job import Forecast, Job
from gateway.scheduling.policy import Policy
from loadgen.request import Request
from loadgen.results.records import DEFAULT_CLASS
from loadgen.simulator.flight import Flight
from loadgen.workload.text import chat_of
from loadgen.workload.turns import Turn, link_turns

MODEL = "model"
CLASSES = ("high", DEFAULT_CLASS, "low")
_HISTORY_SEED = -1  # The history's made-up text is not that of the run.


@dataclass(frozen=True)
class Gateway:
    policy: Policy
    oracle: Callable[[Request], Forecast] | None = None  # Takes the predictor's place.
    history: Sequence[Request] = ()  # What the predictor has learned from before the run.
    streamed: bool = True
    classes: Sequence[str] = CLASSES  # Highest first.
    one_url: bool = False  # It sees only a least-connections balancer, which states nothing.


def exact_lengths(request: Request) -> Forecast:
    return Forecast.exact(max(1, request.output_tokens))


class Jobs:
    """No session is named to the gateway, which has only the prompts to go by."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._estimator = Estimator(Predictor())
        self._estimates: dict[Job, Estimate] = {}
        for turn in link_turns(gateway.history):
            self._learn(self._estimate(turn, _HISTORY_SEED), turn.request)

    def open(self, flight: Flight) -> Job:
        request, oracle = flight.turn.request, self._gateway.oracle
        if oracle and self._gateway.policy.as_printed:
            return Job(MODEL, request.prompt_tokens, oracle(request))
        estimate = self._estimate(flight.turn)
        job = estimate.job
        job.tenant, job.deadline_s = request.tenant or "", flight.record.deadline_s
        classes = [*self._gateway.classes, DEFAULT_CLASS]
        rank = classes.index(request.priority or DEFAULT_CLASS)
        job.background = request.background
        job.priority = len(classes) if request.background else rank
        if oracle:
            job.forecast, job.reforecast = oracle(request), None
        else:
            self._estimates[job] = estimate
        return job

    def close(self, job: Job, answered: Request | None) -> None:
        """Only a whole answer teaches the predictor."""
        if (estimate := self._estimates.pop(job, None)) and answered:
            self._learn(estimate, answered)

    def _estimate(self, turn: Turn, seed: int = 0) -> Estimate:
        is_streamed = self._gateway.streamed and not turn.request.background
        body = chat_of(turn, seed) | {"model": MODEL, "stream": is_streamed}
        try:
            prompt = read_prompt(CHAT, body)
        except BadRequest as error:
            raise UserError(f"the gateway refuses request {turn.number + 1}: {error}") from None
        prompt.media = []  # A trace's count of tokens includes them.
        return self._estimator.estimate(
            prompt,
            MODEL,
            blocks_of(prompt),
            Count(turn.request.prompt_tokens, counted=True, whole=True),
            hint_tokens=None,
            default_limit=None,
            ignore_max_tokens=False,
            tenant=turn.request.tenant or "",
        )

    def _learn(self, estimate: Estimate, request: Request) -> None:
        output_tokens = max(1, request.output_tokens)
        self._estimator.learn(estimate, request.prompt_tokens, output_tokens, cut=False)

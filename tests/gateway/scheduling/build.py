"""Small schedulers on a fake clock, on which a step takes one second."""

import math
from itertools import count

from gateway.scheduling import admission
from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import Forecast, Job, Prefix
from gateway.scheduling.policy import Policy
from gateway.scheduling.scheduler import Scheduler

UNCERTAIN = Forecast(20, 100, 500, 200, 120_000)
ONE_SECOND = Terms(base_s=1, prefill_s=1 / 200, pair_s=0, sequence_s=1 / 200, context_s=0)
_numbers = count()


class Engine(EngineState):
    def blocks(self, job, waiting=math.inf, spares_sessions=False):
        limits = admission.limits_for(job, self, waiting, spares_sessions)
        return admission.blocked_by(admission.load_with(job, self, limits), limits)

    def fits(self, job):
        return self.blocks(job) is None


def job(prompt_tokens, output=10, model="m", **fields):
    forecast = output if isinstance(output, Forecast) else Forecast.exact(output)
    return Job(model, prompt_tokens, forecast, **fields)


def prefix(*keys, block_tokens=100):
    return Prefix(keys, [block_tokens * (index + 1) for index in range(len(keys))])


def new_engine(kv_tokens=1000, optimistic=False, terms=ONE_SECOND, **capacity):
    made = Engine(f"engine-{next(_numbers)}", Capacity(kv_tokens, **capacity), optimistic, terms)
    made.advance(0)
    return made


def holding(*jobs, **capacity):
    made = new_engine(**capacity)
    for each in jobs:
        made.start(each)
    return made


def scheduler(*engines, **policy):
    made = Scheduler(Policy(**policy))
    made.set_engines({"m": engines}, 0)
    return made


def admit(made, jobs=(), now_s=0):
    for each in jobs:
        made.submit(each, now_s)
    return made.step(now_s).start


def leased_tokens(cache, now_s):
    return sum(node.tokens for node in cache.leased(now_s))


def common_tokens(one, other):
    """How many tokens of a prefix are in another prefix too."""
    blocks = one.blocks_in(set(other))
    return blocks and one.ends[blocks - 1]

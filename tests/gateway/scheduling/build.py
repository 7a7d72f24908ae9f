"""Small schedulers on a fake clock, on which a step takes one second."""

from itertools import count

from gateway.scheduling.engine.capacity import Capacity
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.engine.steptime import Terms
from gateway.scheduling.forecast import Forecast
from gateway.scheduling.job import Job, Prefix
from gateway.scheduling.obstacles import Standing, obstacle
from gateway.scheduling.policy import Policy
from gateway.scheduling.scheduler import Scheduler

UNCERTAIN = Forecast(20, 100, 500, 200, 120_000)
ONE_SECOND = Terms(base_s=1, prefill_s=1 / 200, pair_s=0, sequence_s=1 / 200, context_s=0)
_numbers = count()


class Engine(Ledger):
    def obstacle(self, job, **standing):
        return obstacle(job, self, Standing(**standing), self._now_s)

    def fits(self, job):
        return self.obstacle(job) is None


def job(prompt_tokens, output=10, model="m", **fields):
    forecast = output if isinstance(output, Forecast) else Forecast.exact(output)
    return Job(model, prompt_tokens, forecast, **fields)


def prefix(*keys, block_tokens=100):
    return Prefix(keys, [block_tokens * (index + 1) for index in range(len(keys))])


def ledger(kv_tokens=1000, optimistic=False, terms=ONE_SECOND, **capacity):
    made = Engine(f"engine-{next(_numbers)}", Capacity(kv_tokens, **capacity), optimistic, terms)
    made.advance(0)
    return made


def holding(*jobs, **capacity):
    made = ledger(**capacity)
    for each in jobs:
        made.hold(each)
    return made


def scheduler(*ledgers, **policy):
    made = Scheduler(Policy(**policy))
    made.set_ledgers({"m": ledgers})
    return made


def admit(made, jobs=(), now_s=0):
    for each in jobs:
        made.submit(each, now_s)
    return made.admit(now_s)

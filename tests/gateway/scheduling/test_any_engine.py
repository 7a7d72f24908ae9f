"""Engines whose true costs and stated sizes are drawn at random, under overload in virtual time."""

import math
import random
from collections import Counter, deque
from dataclasses import dataclass
from statistics import mean

import pytest

from gateway.scheduling.engine.calibration import Capacity, Report
from gateway.scheduling.engine.state import EngineState
from tests.gateway.scheduling.build import job, scheduler

STEP_S, STEPS_A_REPORT = 0.05, 20
SETTLED_STEP, LAST_STEP = 400, 900


@dataclass
class Model:
    """A sequence takes a fixed part, a part for each token, and more for those in a window."""

    fixed: float
    window: int
    window_weight: float
    prompts: tuple[int, ...]
    running: int  # About so many fit.
    error: float  # How many times more the stated size would let in.
    block: int = 1
    slots: float = math.inf
    hidden: float = 0  # What it keeps back for each sequence, which its gauge does not show.

    @classmethod
    def draw(cls, rng, error):
        prompt = round(10 ** rng.uniform(2, 3.5))
        fixed, weight = rng.choice([0, 0.3, 3]) * prompt, rng.choice([0, 0, 5])
        block = rng.choice([1, 16, 544])
        prompts = rng.choice([(prompt,), (prompt // 4, prompt * 2)])
        return cls(fixed, prompt // 2, weight, prompts, rng.randint(25, 50), error, block)

    def cost(self, tokens):
        tokens += -tokens % self.block
        return self.fixed + tokens + self.window_weight * min(tokens, self.window)

    @property
    def size(self):
        return self.running * mean(map(self.cost, self.prompts))

    @property
    def stated_tokens(self):
        return round(self.error * self.running * mean(p + -p % self.block for p in self.prompts))


class Engine:
    """First come, first served. When memory runs out, the newest sequence goes back to wait."""

    def __init__(self, model):
        self.model, self.size = model, model.size
        self.running, self.waiting, self.usage = [], deque(), 0.0
        self.produced = Counter()

    def held(self, each):
        return self.model.cost(each.prompt_tokens + self.produced[each] + 1)

    def has_room(self, used):
        count = len(self.running) + 1
        return count <= self.model.slots and used + count * self.model.hidden <= self.size

    def step(self):
        """Return the jobs that ended."""
        used = sum(map(self.held, self.running))
        while used > self.size:
            self.waiting.appendleft(self.running.pop())
            used -= self.held(self.waiting[0])
        while self.waiting and self.has_room(used + self.held(self.waiting[0])):
            self.running.append(self.waiting.popleft())
            used += self.held(self.running[-1])
        self.usage = used / self.size
        self.produced.update(self.running)
        ended = [each for each in self.running if self.produced[each] >= each.forecast.median]
        self.running = [each for each in self.running if each not in ended]
        return ended

    def report(self):
        usage = sum(map(self.held, self.running)) / self.size
        return Report(len(self.running), len(self.waiting), min(1.0, usage))


def overload(model, gated, late_steps=0, streamed=True, growth=1):
    """Keep three engines' worth of requests open. Return what each settled step saw.

    Halfway through the settling, prompts become `growth` times as long.
    """
    rng, engine = random.Random(0), Engine(model)
    view = EngineState("engine", Capacity(model.stated_tokens, model.block))
    gate, reports, seen = scheduler(view), [], []
    arrivals = 3 * model.running
    for step in range(LAST_STEP):
        now_s = step * STEP_S
        for _ in range(arrivals):
            prompt = round(rng.choice(model.prompts) * rng.uniform(0.8, 1.2))
            prompt = round(prompt * growth) if step >= SETTLED_STEP / 2 else prompt
            new = job(prompt, rng.randint(20, 80), streamed=streamed)
            gate.submit(new, now_s) if gated else engine.waiting.append(new)
        engine.waiting.extend(gate.step(now_s).start)
        ended = engine.step()
        if step >= SETTLED_STEP:
            running = len(engine.running) + len(ended)
            seen.append((running, engine.usage, len(engine.waiting), view.budget_tokens))
        now_s, arrivals = now_s + STEP_S, len(ended)
        for each in engine.running + ended if streamed else ():
            each.progress.tokens = engine.produced[each]
            each.progress.first_token_s = each.progress.first_token_s or now_s
            each.progress.last_token_s = now_s
        for each in ended if gated else ():
            gate.finish(each, now_s, engine.produced[each])
        if (step + late_steps) % STEPS_A_REPORT == 0:
            reports.append(engine.report())
        if gated and step % STEPS_A_REPORT == 0 and step >= late_steps:
            view.observe(reports[-1 - late_steps // STEPS_A_REPORT], now_s)
    return zip(*seen, strict=True)


@pytest.mark.parametrize("seed", range(24))
def test_any_engine_is_kept_full_and_few_wait_inside_it(seed):
    rng = random.Random(seed)
    error = (1 / 50, 50)[seed] if seed < 2 else math.exp(rng.uniform(-1, 1) * math.log(50))
    model = Model.draw(rng, error)
    bare_tokens, bare_usage, _, _ = overload(model, gated=False)
    late_steps, streamed = rng.choice([0, 5, 30]), seed % 3 != 2
    tokens, usage, waiting, _ = overload(model, True, late_steps, streamed)
    # With mixed lengths the order decides whose tokens fall in the window, so each token is
    # weighed by the memory that it took.
    assert sum(usage) >= 0.92 * sum(bare_usage)
    assert len(model.prompts) > 1 or sum(tokens) >= 0.95 * sum(bare_tokens)
    assert mean(waiting) <= 0.15 * mean(tokens)


@pytest.mark.parametrize("growth", [0.3, 5])
@pytest.mark.parametrize("error", [1 / 10, 10])
def test_what_was_learned_follows_a_change_in_the_prompts(error, growth):
    model = Model(1500, 250, 5, (500,), 40, error)
    bare_tokens, *_ = overload(model, gated=False, growth=growth)
    tokens, _, waiting, _ = overload(model, gated=True, growth=growth)
    assert sum(tokens) >= 0.95 * sum(bare_tokens) and mean(waiting) <= 0.15 * mean(tokens)


@pytest.mark.parametrize("late_steps", [0, 30, 100])
@pytest.mark.parametrize("prompts", [(500,), (100, 3000)])
def test_a_right_size_stays_put(prompts, late_steps):
    model = Model(0, 0, 0, prompts, 40, error=1)
    *_, budgets = overload(model, gated=True, late_steps=late_steps)
    assert (min(budgets), max(budgets)) == pytest.approx([model.stated_tokens] * 2, rel=0.1)


@pytest.mark.parametrize("limit", [{"slots": 20}, {"hidden": 500}])
def test_a_limit_that_no_gauge_shows_is_learned_from_the_queue(limit):
    model = Model(0, 0, 0, (500,), 40, error=3, **limit)
    bare_tokens, *_ = overload(model, gated=False)
    tokens, _, waiting, _ = overload(model, gated=True)
    assert sum(tokens) >= 0.95 * sum(bare_tokens) and mean(waiting) <= 0.2 * mean(tokens)

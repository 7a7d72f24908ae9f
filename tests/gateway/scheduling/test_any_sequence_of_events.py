from collections import Counter
from itertools import count

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from gateway.scheduling.engine.calibration import Capacity, Report
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Forecast
from gateway.scheduling.policy import POLICIES, SOLVERS, Policy
from gateway.scheduling.scheduler import Scheduler
from tests.gateway.scheduling.build import UNCERTAIN, job, leased_tokens, prefix

LONGER_THAN_ANY_LEASE_S = 10**6
CACHING = Capacity(1000, prefix_caching=True)
capacities = st.builds(
    Capacity,
    kv_tokens=st.integers(100, 2000),
    block_tokens=st.sampled_from([1, 16]),
    max_sequences=st.integers(1, 20),
    prefix_caching=st.booleans(),
    up_front_tokens=st.sampled_from([0, 0, 64]),
    overflow_is_fatal=st.booleans(),
    size_unknown=st.booleans(),
)
tenants = st.sampled_from(["", "x", "y"])
jobs = st.builds(
    lambda *sizes, priority, **more: job(
        *sizes, priority=priority, background=priority > 1, **more
    ),
    st.integers(300, 1500),
    st.sampled_from([UNCERTAIN, Forecast.exact(1), Forecast.exact(40)]),
    model=st.sampled_from(["a", "b"]),
    sequences=st.integers(1, 3),
    priority=st.integers(0, 2),
    streamed=st.booleans(),
    prefix=st.sampled_from([prefix(), prefix(1), prefix(1, 2, 3), prefix(1, 4, block_tokens=90)]),
    tenant=tenants,
    tenant_weight=st.sampled_from([1, 3]),
)
engines = st.integers(0, 2)
sessions = st.integers(0, 5)
changes = st.sampled_from(["grow", "grow", "edit", "repeat", "fork", "compact"])
turns = st.tuples(sessions, changes, tenants, st.booleans())


class Fleet(RuleBasedStateMachine):
    @initialize(
        name=st.sampled_from(POLICIES),
        solver=st.sampled_from(SOLVERS),
        goal_s=st.sampled_from([None, 0.05]),
    )
    def start(self, name, solver, goal_s):
        policy = Policy(name, solver, window=5, ttft_goal_s=goal_s, tpot_goal_s=goal_s)
        self.scheduler = Scheduler(policy)
        self.engines = [EngineState(str(i), CACHING, policy.optimistic) for i in range(3)]
        self.now_s, self.live, self.submitted, self.endings = 0.0, [], [], Counter()
        self.histories, self.new_keys = [(1,)] * 6, count(10)  # They share a system prompt.
        self.reload(0, CACHING, serves_b=True)

    @rule(new=st.lists(jobs, min_size=1, max_size=6), at_once=st.booleans())
    def arrive(self, new, at_once):
        for each in new:
            self.scheduler.submit(each, self.now_s, at_once)
        self.live += new
        self.submitted += new

    @rule(turns=st.lists(turns, min_size=1, max_size=6), at_once=st.booleans())
    def turns_arrive(self, turns, at_once):
        self.arrive([self.next_turn(*each) for each in turns], at_once)

    @rule(order=st.lists(sessions, min_size=1, max_size=12), pause_s=st.sampled_from([0.01, 1]))
    def sessions_go_on(self, order, pause_s):
        """Whole turns in a row, which single events would seldom make."""
        for session in order:
            self.arrive([self.next_turn(session, "grow", "", False)], at_once=True)
            self.tick(pause_s)
            for each in [each for each in self.live if each.state.engine]:
                self.end(each, 10)

    @rule(turn=turns, index=engines, ends=st.booleans(), age_s=st.sampled_from([0, 3]))
    def another_replica_serves_a_turn(self, turn, index, ends, age_s):
        each = self.next_turn(*turn)
        self.scheduler.remote_started(each, str(index), self.now_s, age_s)
        if ends:
            self.scheduler.remote_finished(each, str(index), 10, self.now_s, age_s)

    @rule(seconds=st.sampled_from([0, 0.01, 1, 500]))
    def tick(self, seconds):
        self.now_s += seconds
        waiting = [each for each in self.live if not each.state.engine]
        decisions = self.scheduler.step(self.now_s)
        for each in decisions.start:
            waiting.remove(each)  # Raises if it was admitted twice, or after its end.
            assert self.scheduler.engine_of(each).open
        assert not any(each.progress.seen for each in decisions.preempt)
        assert decisions.wake_at_s > self.now_s

    @precondition(lambda self: self.live)
    @rule(data=st.data(), tokens=st.integers(1, 5000))
    def produce_more_than_predicted(self, data, tokens):
        each = data.draw(st.sampled_from(self.live))
        if each.state.engine and each.streamed:
            each.progress.tokens += tokens
            each.progress.seen = True

    @precondition(lambda self: self.live)
    @rule(data=st.data(), tokens=st.none() | st.integers(1, 5000))
    def hang_up_or_finish(self, data, tokens):
        each = data.draw(st.sampled_from(self.live))
        self.end(each, tokens if each.state.engine else None)

    @rule(index=engines)
    def engine_fails_or_returns(self, index):
        view = self.engines[index]
        view.open = not view.open
        for each in list(view.jobs):
            if each.progress.seen:
                self.end(each)
            else:
                self.scheduler.requeue(each, self.now_s, has_failed=True)

    @rule(index=engines, capacity=capacities, serves_b=st.booleans())
    def reload(self, index, capacity, serves_b):
        self.engines[index].capacity = capacity
        self.scheduler.set_engines(
            {"a": self.engines[:2]} | {"b": self.engines[1:]} if serves_b else {"a": self.engines},
            self.now_s,
        )

    @rule(index=engines, running=st.integers(0, 9), used=st.integers(0, 2000))
    def metrics(self, index, running, used):
        self.engines[index].observe(Report(running, running % 2, used / 2000), self.now_s)

    @invariant()
    def every_live_job_is_in_one_place(self):
        queued = [j for each in self.backlogs() for j in each.jobs]
        held = [j for view in self.engines for j in view.jobs]
        assert Counter(queued + held) == Counter(self.live)
        assert self.scheduler.waiting == len(queued)

    @invariant()
    def only_waiting_jobs_are_parked(self):
        for backlog in self.backlogs():
            assert len({each.tenant for each in backlog.jobs}) == 1
            assert backlog.rows == {each: row for row, each in enumerate(backlog.jobs)}
            assert backlog.parked <= set(backlog.jobs)

    def backlogs(self):
        return [each for pool in set(self.scheduler.pools.values()) for each in pool.backlogs()]

    @invariant()
    def caches_keep_what_runs_and_count_what_they_keep(self):
        for view in self.engines:
            cache = view.cache
            assert 0 <= leased_tokens(cache, self.now_s) <= cache.idle_tokens
            assert cache.idle_tokens == sum(node.tokens for node in cache._idle)
            assert all(node in cache._idle or node.holders for node in cache._nodes.values())
            for each in (each for each, row in view.jobs.items() if row.cache_leaf):
                assert cache.match(each)[:2] == (max(each.prefix.ends, default=0),) * 2

    def next_turn(self, session, change, tenant, named):
        before, new = self.histories[session], next(self.new_keys)
        self.histories[session] = keys = {
            "grow": (*before, new),
            "edit": (*before[:-1], new, next(self.new_keys)),
            "repeat": before,
            "fork": (*self.histories[session - 1], new),
            "compact": (1, new),
        }[change]
        name = -1 - session if named else None
        return job(100 * len(keys) + 30, 10, "a", prefix=prefix(*keys), tenant=tenant, session=name)

    def end(self, each, tokens=None):
        self.scheduler.finish(each, self.now_s, tokens)
        self.live.remove(each)
        self.endings[each] += 1

    def teardown(self):
        if not hasattr(self, "scheduler"):
            return
        self.reload(0, CACHING, serves_b=True)
        for view in self.engines:
            view.open = True
        while self.live:
            self.tick(LONGER_THAN_ANY_LEASE_S)
            running = [each for each in self.live if each.state.engine]
            assert running, "idle engines with no resident session, and yet jobs wait"
            for each in running:
                self.end(each, 10)
        assert self.endings == Counter(self.submitted)
        for view in self.engines:
            assert (view.kv.used_tokens, view.sequences, view.cache.shared_tokens) == (0, 0, 0)
            view.cache.trim(0)
            assert (view.cache.idle_tokens, view.cache._nodes) == (0, {})


TestEveryJobEndsOnceAndEveryEngineReturnsToZero = Fleet.TestCase
Fleet.TestCase.settings = settings(max_examples=100, stateful_step_count=40)

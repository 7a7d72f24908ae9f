"""Decides which waiting request runs next, and on which engine. It has no I/O, asyncio or clock.

An engine such as vLLM serves requests in order of arrival. This package keeps the queue outside
the engine, sends the cheapest request first, and sends it only when the engine has room.
The order is that of Sorted-F-Online in arXiv 2508.06133, which the code calls "the paper".

    scheduler.py    Start here. Events and the time go in, and `step` returns the decisions.
      pool.py       One round of admissions for one set of engines:
        fair_share.py   1. which tenant of a priority class is next;
        backlog.py      2. which of its jobs is next (policy, cost, aging, sorted_f, deadlines);
        placement.py    3. which engines to try, the best first (sessions);
        claims.py       4. whether a job ahead of it has reserved the engine;
        admission.py    5. whether the engine has room: its load against its limits (background).
    engine/         What we know of each engine. `EngineState` has its running jobs.

Words used throughout:

    job         A request, reduced to its sizes and hashes.
    step        One forward pass of an engine. It adds a token to every running sequence.
    base time   The part of a step that does not depend on the batch: reading the weights.
    class       A priority level. Background work, such as the Batch API's, is the lowest.
    session     A conversation or an agent. Each of its requests, a turn, resends the history.
    lease       The time after a turn for which the session's history is kept in the prefix cache.
    cost        The seconds of one whole engine that a job is expected to use up.
    rank        A job's sort key, which is its cost by default. It falls as the job waits (aging).
    plan        The order of a backlog's best-ranked jobs, worked out every few steps.
    round       One call of `Scheduler.step`, which tries to start the jobs at the heads of plans.
    held        Tried in this round, and still waiting. A held job reserves an engine for itself.
    parked      Set aside from the plan, since it would evict a session on every engine.
    claim       A job's place in the order, in a form that pools and replicas can compare.
    resident    A session whose history is still in its engine's prefix cache.
    replica     Another copy of this gateway, which sends jobs to the same engines.
"""

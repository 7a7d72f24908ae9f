"""What the scheduler knows of one engine. Start at `EngineState` in state.py, which uses the rest.

kv.py            Counts the KV tokens that running jobs hold, now and at each future step.
prefix_cache.py  Mirrors the engine's prefix cache.
step_model.py    Predicts how long prefills and decode steps take.
step_meter.py    Measures the engine through its answers, and trains that model.
calibration.py   The engine's stated capacity, and the real one as its gauges show it.
aimd.py          Limits concurrent prefills where the capacity is unknown, as behind a router.
"""

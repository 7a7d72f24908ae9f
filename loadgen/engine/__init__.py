"""A simulated engine: one model, behind both the simulator and an HTTP server."""

FINGERPRINT = "sortedf-simulated"  # The `system_fingerprint` by which a client knows this engine.

"""A simulated engine: one model, behind both the simulator and an HTTP server."""

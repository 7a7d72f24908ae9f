"""Attempts a request on an engine, retries while that is safe, and relays the answer."""

"""Finds a request its engine: after a wait in the backlog, or at once if it generates no text."""

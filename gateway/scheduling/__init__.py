"""Decides what runs next, and where. Synchronous: no I/O, asyncio or clock."""

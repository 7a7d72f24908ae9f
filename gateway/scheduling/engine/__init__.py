"""The model of one engine: its memory, its prefix cache and its time."""

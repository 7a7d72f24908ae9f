"""Bounds what is kept of requests and answers in case their engines die."""

_ALL_STREAMS_BYTES = 256 << 20
_ONE_STREAM_BYTES = 8 << 20


class ResumeMemory:
    def __init__(self) -> None:
        self.free_bytes = _ALL_STREAMS_BYTES


class Allowance:
    """One stream's part of the memory."""

    def __init__(self, memory: ResumeMemory) -> None:
        self._memory = memory
        self._bytes = 0

    def grow(self, size: int) -> bool:
        if size > min(self._memory.free_bytes, _ONE_STREAM_BYTES - self._bytes):
            return False
        self._memory.free_bytes -= size
        self._bytes += size
        return True

    def release(self) -> None:
        self._memory.free_bytes += self._bytes
        self._bytes = 0

"""Each open request holds a socket, and the usual soft limit of 1,024 files is a small backlog."""

import resource

_WANTED = (1 << 20, 1 << 16, 10_240)  # macOS reports no hard limit, yet refuses large values.


def raise_limit() -> int:
    """Raise the soft limit on open files as far as is allowed, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _WANTED[0]
    for wanted in _WANTED:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if limit <= soft:
            break
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
        except (ValueError, OSError):
            continue
        return limit
    return soft

"""The one error that a command shows without a traceback."""


class UserError(Exception):
    """Bad input or a missing piece. The message names the cause and, where known, the fix."""

"""The failures that a user is told about in one message, without a traceback."""


class DelagdError(Exception):
    """A failure whose text names its cause and holds no secret."""

    exit_code = 1


class InputError(DelagdError, ValueError):
    """Bad usage, configuration or input: trying again unchanged cannot help."""

    exit_code = 2


class RunError(DelagdError):
    """A failure at run time, such as an unreachable cluster or a full disk."""

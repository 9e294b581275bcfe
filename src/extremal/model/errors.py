"""The one error that bad input raises."""


class ProblemError(ValueError):
    """A bad problem, or a method that does not apply to it. The message names the cause and what would work."""

"""The one exception for bad input."""


class InputError(ValueError, TypeError):
    """Something that the user gave cannot be used. The message names the cause and the remedy.

    It is both a `ValueError` and a `TypeError`, so code that catches either catches it.
    """

"""The one exception for bad input."""


class InputError(ValueError, TypeError):
    """An image, a file or a setting cannot be used. The message names the cause and the remedy.

    It is both a `ValueError` and a `TypeError`, so code that catches either one catches it.
    """

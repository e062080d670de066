"""The package's one exception."""


class InputError(Exception):
    """Something the user supplied cannot be used. The message names the cause in one line."""

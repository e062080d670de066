"""The package's one exception, and text that is safe to show."""


class InputError(Exception):
    """Something the user supplied cannot be used. The message names the cause in one line."""


def printable(text: str) -> str:
    """One line with no control characters, whatever a topic or a file was named."""
    return "".join(character if character.isprintable() else " " for character in text)

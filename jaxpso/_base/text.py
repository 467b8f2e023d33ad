"""Text from the user, made safe to show."""


def printable(text: str) -> str:
    """Text on one line, with no control character for a terminal to obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)

"""Text that came from a file, made safe to show."""


def printable(text: str, kept: str = "") -> str:
    """Spell out control characters, which a terminal would obey, except those that are `kept`."""
    return "".join(c if c.isprintable() or c in kept else ascii(c)[1:-1] for c in text)

"""Keeps text from spans and users inert on a terminal and in logs."""


def printable(text: str, *, keep_lines: bool = False) -> str:
    """Spells out control and direction characters as escapes, so that they cannot move the cursor or forge a line."""
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or (keep_lines and char == "\n") else char.encode("unicode_escape").decode()
        for char in text
    )

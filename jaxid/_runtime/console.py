"""Text that the console can show."""

import sys

_SPELLED = {"→": "->", "±": "+/-", "²": "2", "·": "*", "×": "x"}


def printable(text: str) -> str:
    """A Windows pipe takes only its code page, and `print` raises on any other character."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def shown(character: str) -> str:
        try:
            character.encode(encoding)
        except UnicodeError:
            return _SPELLED.get(character) or ascii(character)[1:-1]
        return character

    return text if text.isascii() else "".join(map(shown, text))

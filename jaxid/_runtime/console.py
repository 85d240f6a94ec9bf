"""Text that the console can show."""

import re
import sys

_SPELLED = {"→": "->", "±": "+/-", "²": "2", "·": "*", "×": "x"}
# Control characters, and those that change the direction in which text is shown.
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """One line that cannot steer a terminal: an escape is spelled out, as `\\x1b`."""
    return _STEERING.sub(lambda match: ascii(match[0])[1:-1], text)


def printable(text: str) -> str:
    """Inert lines in the console's encoding. A Windows pipe takes only its code page, and `print`
    raises on any other character."""
    text = "\n".join(map(inert, text.split("\n")))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def shown(character: str) -> str:
        try:
            character.encode(encoding)
        except UnicodeError:
            return _SPELLED.get(character) or ascii(character)[1:-1]
        return character

    return text if text.isascii() else "".join(map(shown, text))

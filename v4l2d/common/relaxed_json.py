"""JSON as people and editors leave it: with a BOM, any line ends, comments and trailing commas.

Each value keeps its line and its keys, so that a later check can say where a mistake is.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

from v4l2d import errors

from .text import printable, quoted

_DEEPEST = 16
_BLANK = re.compile(r"(?:[\s\ufeff]+|(?://|#)[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"')
_WORD = re.compile(r"[^\s,:\[\]{}/#]+")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,29})(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?")
_CONSTANTS = {"true": True, "false": False, "null": None}


@dataclass(frozen=True)
class Item:
    value: Any  # A dict or a list of items, or a plain value.
    line: int  # 0 if it is not known.
    keys: tuple[str, ...]

    def mistake(self, sentence: str) -> errors.InvalidArgument:
        return _mistake(self.line, self.keys, sentence)

    def plain(self) -> Any:
        """The value as `json.loads` would give it."""
        if isinstance(self.value, dict):
            return {key: member.plain() for key, member in self.value.items()}
        return [each.plain() for each in self.value] if isinstance(self.value, list) else self.value


def parse(text: str, writer: str = "v4l2dctl export") -> Item:
    """Raises `InvalidArgument`. `writer` is the command that makes such a file."""
    return _JsonParser(text).document(writer)


def _mistake(line: int, keys: tuple[str, ...], sentence: str) -> errors.InvalidArgument:
    place = f", at {'.'.join(printable(key[:100]) for key in keys)}" if keys else ""
    return errors.InvalidArgument(f"{f'Line {line}' if line else 'In the file'}{place}: {sentence}")


class _JsonParser:
    def __init__(self, text: str) -> None:
        self._text = text.replace("\r\n", "\n").replace("\r", "\n")
        self._position, self._line = 0, 1

    def document(self, writer: str) -> Item:
        if not self._peek():
            raise _mistake(1, (), f"The file is empty. `{writer}` writes one to start from.")
        item = self._item(self._line, (), 0)
        if self._peek():
            raise self._unexpected((), "the end of the file")
        return item

    def _peek(self) -> str:
        """Skips blanks and comments, and returns the next character."""
        blank = _BLANK.match(self._text, self._position)
        assert blank
        self._position = blank.end()
        self._line += blank[0].count("\n")
        return self._text[self._position : self._position + 1]

    def _take(self, character: str) -> bool:
        is_next = self._peek() == character
        self._position += is_next
        return is_next

    def _item(self, line: int, keys: tuple[str, ...], depth: int) -> Item:
        if depth > _DEEPEST:
            raise _mistake(line, keys, f"The brackets are nested more than {_DEEPEST} deep.")
        if self._take("{"):
            return Item(self._members(keys, depth), line, keys)
        if self._take("["):
            return Item(self._elements(keys, depth), line, keys)
        return Item(self._string(keys) if self._peek() == '"' else self._word(keys), line, keys)

    def _members(self, keys: tuple[str, ...], depth: int) -> dict[str, Item]:
        members: dict[str, Item] = {}
        while not self._take("}"):
            if self._peek() != '"':
                raise self._unexpected(keys, 'a key in straight double quotes, or "}"')
            line, key = self._line, self._string(keys)
            if key in members:
                raise _mistake(line, (*keys, key), f"This key is also in line {members[key].line}. Keep one of them.")
            if not self._take(":"):
                raise self._unexpected((*keys, key), '":"')
            members[key] = self._item(line, (*keys, key), depth + 1)
            self._end_of_entry(keys, "}")
        return members

    def _elements(self, keys: tuple[str, ...], depth: int) -> list[Item]:
        elements = []
        while not self._take("]"):
            elements.append(self._item(self._line, keys, depth + 1))
            self._end_of_entry(keys, "]")
        return elements

    def _end_of_entry(self, keys: tuple[str, ...], closing: str) -> None:
        if not self._take(",") and self._peek() != closing:
            raise self._unexpected(keys, f'"," or "{closing}"')

    def _string(self, keys: tuple[str, ...]) -> str:
        match = _STRING.match(self._text, self._position)
        if not match:
            raise _mistake(self._line, keys, "A text has no closing quote. Add it, or see whether the file is cut.")
        try:
            text: str = json.loads(match[0], strict=False)
            text.encode()  # Half a surrogate pair can be neither stored nor sent.
        except ValueError:
            sentence = f"{quoted(match[0][1:-1])} has a wrong escape. Write a backslash as \\\\."
            raise _mistake(self._line, keys, sentence) from None
        self._position = match.end()
        return text

    def _word(self, keys: tuple[str, ...]) -> object:
        word = match[0] if (match := _WORD.match(self._text, self._position)) else ""
        number = _NUMBER.fullmatch(word)
        if not number and word not in _CONSTANTS:
            raise self._unexpected(keys, "a number, true, false, or text in straight double quotes")
        self._position += len(word)
        if not number:
            return _CONSTANTS[word]
        return float(word) if number[1] or number[2] else int(word)

    def _unexpected(self, keys: tuple[str, ...], expected: str) -> errors.InvalidArgument:
        rest = self._text[self._position : self._position + 40].partition("\n")[0].rstrip()
        if not rest:
            return _mistake(self._line, keys, "The file ends too early. Close its brackets, or copy all of it again.")
        if rest.startswith("/*"):
            return _mistake(self._line, keys, "A comment has no closing */.")
        return _mistake(self._line, keys, f"Expected {expected}, but found `{printable(rest)}`.")

"""Taking typed values from a JSON document, with errors that say where a wrong one is."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from v4l2d import errors
from v4l2d.common.text import quoted, shown, suggestion


@dataclass(frozen=True)
class Entry:
    value: object
    document: str
    place: str = ""  # Such as `functions[0].formats`.

    def error(self, predicate: str) -> errors.InvalidArgument:
        return errors.InvalidArgument(f"In {self.document}, {self.place or 'the top level'} {predicate}")

    def must_be(self, expected: str) -> errors.InvalidArgument:
        given = json.dumps(self.value) if isinstance(self.value, bool | None) else shown(self.value)
        return self.error(f"must be {expected}, not {given}.")

    def members(self) -> dict[str, "Entry"]:
        if not isinstance(self.value, dict):
            raise self.must_be("an object, in { }")
        return {key: self._member(key, value) for key, value in self.value.items()}

    def _member(self, key: str, value: object) -> "Entry":
        return Entry(value, self.document, f"{self.place}.{key}" if self.place else key)

    def __getitem__(self, key: str) -> "Entry":
        return self.members()[key]

    def get(self, key: str, otherwise: object) -> "Entry":
        return self.members().get(key) or self._member(key, otherwise)

    def with_keys(self, required: Collection[str], optional: Collection[str]) -> Self:
        known, given = [*required, *optional], self.members()
        for key in given:
            if key not in known:
                raise self.error(f"has the unknown key {quoted(key)}. {suggestion(key, known)}")
        for key in required:
            if key not in given:
                raise self.error(f'needs the key "{key}".')
        return self

    def items(self, fewest: int, most: int) -> list["Entry"]:
        if not isinstance(self.value, list | tuple) or not fewest <= len(self.value) <= most:
            raise self.must_be(f"a list of {fewest if fewest == most else f'{fewest} to {most}'} items, in [ ]")
        return [Entry(value, self.document, f"{self.place}[{index}]") for index, value in enumerate(self.value)]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.must_be("text, in quotes")
        return self.value

    def choice(self, choices: Collection[str]) -> str:
        for choice in choices:
            if choice.lower() == self.text().strip().lower():
                return choice
        raise self.error(f"cannot be {shown(self.value)}. {suggestion(self.text(), choices)}")

    def switch(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.must_be("true or false")
        return self.value

    def number(self, low: float, high: float) -> float:
        if isinstance(self.value, bool) or not isinstance(self.value, int | float) or not low <= self.value <= high:
            raise self.must_be(f"a number from {low} to {high}")
        return self.value

    def whole(self, low: int, high: int) -> int:
        if self.number(low, high) % 1:
            raise self.must_be("a whole number")
        return int(self.number(low, high))

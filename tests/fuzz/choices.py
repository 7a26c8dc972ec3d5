"""A fuzzer's bytes as a series of choices. When they run out, every choice is the first."""


class Choices:
    def __init__(self, data):
        self._data, self._at = data, 0

    def __bool__(self):
        return self._at < len(self._data)

    def take(self, size):
        """At most this many bytes."""
        self._at += size
        return self._data[self._at - size : self._at]

    def number(self, size=1):
        return int.from_bytes(self.take(size), "little")

    def pick(self, options):
        return options[self.number() % len(options)]

    def blob(self, longest=255):
        return self.take(self.number() % (longest + 1))

    def text(self, longest=255):
        return self.blob(longest).decode(errors="replace").replace("\0", "")

"""Text that came from a device or a user, made safe to show and to compare, and phrases for messages."""

import codecs
import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

# Other format characters stay: several scripts need the joiners.
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_MOST_CHOICES_LISTED = 40
# For each Latin letter: the digits, signs, and Cyrillic, Greek and other Latin letters that are drawn like it.
_LOOKALIKES = (
    "aаαɑᴀ", "bвβьʙ", "cсϲςᴄ", "dԁᴅ", "eеεᴇ", "gɡԍɢ", "hнηһʜ", "jјϳȷᴊ", "kкκᴋ", "li1|іιıӏǀɩɪʟ", "mмμᴍ", "nνɴ",  # noqa: RUF001
    "o0оοσօᴏ", "pрρᴘ", "qԛ", "rʀ", "sѕꜱ", "tтτᴛ", "uսᴜ", "vѵᴠ", "wԝѡᴡ", "xхχ×", "yуυγүʏ", "zζᴢ",  # noqa: RUF001
)  # fmt: skip
_BLANKS = "\u115f\u1160\u2800"  # Hangul's fillers count as letters, and Braille's space as a symbol.


def is_control(character: str) -> bool:
    return unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_OVERRIDES


def printable(text: str) -> str:
    """Replace all that could steer a terminal, split a log line or break a D-Bus string."""
    if text.isprintable():
        return text
    return "".join("\ufffd" if is_control(character) else character for character in text)


def from_device(raw: bytes) -> str:
    """Decode a driver's string. Drivers cut by bytes, so half a character at the end is dropped."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    return printable(decoder.decode(raw.partition(b"\0")[0]).strip())


def folded(text: str) -> str:
    """The form in which names and aliases are compared."""
    return unicodedata.normalize("NFC", text.strip()).casefold()


def skeleton(text: str) -> str:
    """Equal for names that a reader could mistake for each other. Case, accents, spaces and punctuation are lost."""
    letters = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    visible = "".join(each for each in letters if unicodedata.category(each)[0] in "LNS" and each not in _BLANKS)
    latin = {ord(each): group[0] for group in _LOOKALIKES for each in group}
    return visible.translate(latin).replace("rn", "m").replace("vv", "w")


def quoted(text: str) -> str:
    """A caller's text for an error message, cut if it is long."""
    return f'"{printable(text[:100])}{"…" if len(text) > 100 else ""}"'


def shown(value: object) -> str:
    """A caller's value of any type for an error message."""
    return quoted(value) if isinstance(value, str) else f"{value!r:.40}"


def mode_text(mode: Mapping[str, Any]) -> str:
    """Of a camera's `mode`, or of a stream's format. Empty for a camera that is off."""
    if not mode:
        return ""
    return "{format} {width}x{height}".format_map(mode) + (f" at {mode['fps']:g} fps" if mode["fps"] else "")


def listed(choices: Iterable[str]) -> str:
    names = list(choices)
    more = len(names) - _MOST_CHOICES_LISTED
    return (", ".join(names[:_MOST_CHOICES_LISTED]) or "none") + (f" and {more} more" if more > 0 else "")


def did_you_mean(wrong: str, choices: Iterable[str]) -> str:
    """A question that names the nearest choice, with a space after it. Empty if none is near."""
    by_folded = {folded(choice): choice for choice in choices}
    nearest = difflib.get_close_matches(folded(wrong[:100]), by_folded, n=1, cutoff=0.5)
    return f'Did you mean "{by_folded[nearest[0]]}"? ' if nearest else ""


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, then all of them."""
    names = list(choices)
    return f"{did_you_mean(wrong, names)}The choices are: {listed(names)}."

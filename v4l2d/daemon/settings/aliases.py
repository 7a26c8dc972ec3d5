"""What may serve as an alias. One is also a file name, in the `by-alias` directory."""

from v4l2d import errors
from v4l2d.common.text import folded, is_control, quoted

_LONGEST = 64


def check_alias(alias: str) -> str:
    """Return the alias without the spaces around it. An empty one stands for none."""
    if any(character == "/" or is_control(character) for character in alias):
        problem = "holds a slash or a control character"
    elif len(alias := alias.strip()) > _LONGEST:
        problem = f"has {len(alias)} characters"
    elif folded(alias) in (".", "..", "default"):
        problem = "is reserved"
    else:
        return alias
    raise errors.InvalidArgument(
        f"The alias {quoted(alias)} {problem}. Use up to {_LONGEST} characters of any script, "
        'with no slash or control character, and not ".", ".." or "default".'
    )

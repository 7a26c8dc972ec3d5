"""Bugs that a test plants in the daemon, with `Rig.apply`."""

import pkgutil


def raise_once(_, owner, name, when=None):
    """The next call of a function raises. `owner` is a module or `module:Class`. `when` is a wanted argument."""
    owner = pkgutil.resolve_name(owner)
    original = getattr(owner, name)

    def failing(*arguments, **options):
        if when is not None and when not in arguments:
            return original(*arguments, **options)
        setattr(owner, name, original)
        raise RuntimeError("a planted bug")

    setattr(owner, name, failing)

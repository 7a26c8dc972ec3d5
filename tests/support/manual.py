"""The code blocks of the manual."""

import re

from .commands import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]


def blocks(page, *kinds):
    """The kind and the text of each block of those kinds, or of all blocks."""
    found = re.findall(r"^```(.*?)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(kind, text) for kind, text in found if kind in kinds or not kinds]


def pages_with(*kinds):
    return [page for page in PAGES if blocks(page, *kinds)]


def recipes():
    """Each one's script, by its title."""
    text = (CHECKOUT / "docs/recipes.md").read_text()
    return dict(re.findall(r"^## (.*?)$.*?^```sh recipe\n(.*?)^```", text, re.MULTILINE | re.DOTALL))

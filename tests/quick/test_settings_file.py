"""The parser and the checks of a settings file, on generated input."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from v4l2d import errors
from v4l2d.common.relaxed_json import parse
from v4l2d.daemon.settings.schema import StoredState, apply_changes, decode, encode, read_changes

SAMPLE = (Path(__file__).parent / "data/settings.json").read_text().strip()
PLAIN = st.none() | st.booleans() | st.integers(-(1 << 70), 1 << 70) | st.floats(-1e9, 1e9, width=32) | st.text()
VALUES = st.recursive(PLAIN, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8)
BLANKS = st.sampled_from(["", " ", "\r\n", "\r", "\t", "\xa0", '// a "b", }\n', "/* [\n*/", "# {\r\n"])


def loosely(value, draw):
    if isinstance(value, dict):
        brackets, parts = "{}", [f"{loosely(key, draw)}:{loosely(each, draw)}" for key, each in value.items()]
    elif isinstance(value, list):
        brackets, parts = "[]", [loosely(each, draw) for each in value]
    else:
        return draw(BLANKS) + json.dumps(value, ensure_ascii=draw(st.booleans())) + draw(BLANKS)
    return brackets[0] + ",".join(parts) + "," * (bool(parts) and draw(st.booleans())) + draw(BLANKS) + brackets[1]


@given(VALUES, st.data())
def test_comments_and_trailing_commas_change_no_value(value, data):
    assert parse("\ufeff" + loosely(value, data.draw)).plain() == value


def test_a_file_that_is_cut_anywhere_is_refused_at_its_last_line():
    for length in range(1, len(SAMPLE)):
        with pytest.raises(errors.InvalidArgument, match=rf"^Line {SAMPLE[:length].count(chr(10)) + 1}\b"):
            parse(SAMPLE[:length])


@pytest.mark.parametrize("text", ["[" * 100_000, "9" * 100_000, '"\\ud800"', '"\\x"', "/*" * 100_000, "{} {}", "[,]"])
def test_what_is_no_json_is_refused_in_one_short_line(text):
    with pytest.raises(errors.InvalidArgument, match=r"^Line 1: .{10,200}$"):
        parse(text)


def slots(value):
    for key, member in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(member, dict | list):
            yield from slots(member)


@given(st.data(), VALUES, st.none() | st.text())
def test_a_changed_file_is_refused_with_its_line_or_can_be_stored(data, value, new_key):
    document = json.loads(SAMPLE)
    owner, key = data.draw(st.sampled_from(list(slots(document))))
    if new_key is not None and isinstance(owner, dict):
        owner[new_key] = owner.pop(key)
    else:
        owner[key] = value
    try:
        changes = read_changes(parse(json.dumps(document, indent=1)), StoredState(), {}, ["capture", "metadata"])
    except errors.InvalidArgument as error:
        message = str(error)
    else:
        apply_changes(state := StoredState(), changes)
        assert decode(encode(state)) == state
        return
    assert message.startswith("Line ") and "\n" not in message

"""The targets of tests/fuzz, on their seeds, on mutations of those, and on noise. tools/fuzz goes deeper."""

import importlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz import TARGETS

_TOKENS = (b"\xff", b"\xff\xd8", b"\xff\xd9", b"\0\0\1", b"\0", b"NEXT", b'"', b"[]", b"-1", b"\\ud800", b"\\u0000")


@st.composite
def mutations(draw, seeds):
    data = bytearray(draw(st.sampled_from(seeds)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 4))] = draw(st.binary(max_size=4) | st.sampled_from(_TOKENS))
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_keeps_its_invariants(name):
    target = importlib.import_module(f"tests.fuzz.{name}")

    @settings(max_examples=300)
    @given(mutations(target.SEEDS) | st.binary(min_size=100, max_size=400))
    def check(data):
        target.check(data)

    for seed in target.SEEDS:
        target.check(seed)
    check()

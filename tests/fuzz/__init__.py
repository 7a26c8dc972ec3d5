"""One module for each parser that we wrote. `check(data)` asserts its invariants, and `SEEDS` are inputs to mutate.

tests/quick/test_fuzz.py drives them with hypothesis, and tools/fuzz with atheris.
"""

TARGETS = (
    "camera_file",
    "dbus_framing",
    "h264_framing",
    "jpeg_framing",
    "settings",
    "source_protocol",
    "stream_protocol",
)

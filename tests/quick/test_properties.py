"""Properties of the logic that does no I/O."""

import importlib
import re
from dataclasses import replace

from hypothesis import example, given
from hypothesis import strategies as st

from v4l2d import errors
from v4l2d.cli import values
from v4l2d.common import text
from v4l2d.common.dbus import messages
from v4l2d.common.dbus.values import _PACKAGE
from v4l2d.daemon.bus.options import capture_request
from v4l2d.daemon.devices.identity import Fingerprint, assign_id, assign_names
from v4l2d.daemon.negotiation.demand import demand_alone
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.settings import schema
from v4l2d.daemon.settings.checks import check_alias
from v4l2d.daemon.sources.source import ModeList
from v4l2d.kernel.crop import Rect
from v4l2d.kernel.formats import FormatInfo, FrameSize, MemoryPlane, Span
from v4l2d.video import pixels
from v4l2d.video.layout import Layout, packed_image

ForeignMessage = importlib.import_module(".message", _PACKAGE).Message
# Few letters, so that strings collide often.
awkward = st.text("aA1_ -é(", max_size=4)
sides = st.integers(1, 8192)


@st.composite
def cameras(draw):
    ports = draw(st.lists(st.text("12.-", min_size=1, max_size=3), unique=True, min_size=1, max_size=6))
    return [Fingerprint(draw(st.sampled_from(["usb_1_1", "usb_1_2"])), draw(awkward), port, port) for port in ports]


def plug_all(fingerprints, remembered):
    present = {}
    for new in fingerprints:
        device_id, remembered[new.plain_id] = assign_id(new, present, remembered.get(new.plain_id, {}))
        assert device_id not in present and re.fullmatch(r"\w+", device_id, re.ASCII)
        present[device_id] = new
    return {fingerprint: device_id for device_id, fingerprint in present.items()}


@given(cameras(), st.data())
def test_devices_seen_together_keep_their_ids_in_any_order_and_company(fingerprints, data):
    remembered = {}
    ids = plug_all(fingerprints, remembered)
    again = data.draw(st.permutations(fingerprints))[: data.draw(st.integers(1, 6))]
    assert plug_all(again, remembered).items() <= ids.items()


@given(st.text(min_size=1), st.text(), st.text())
def test_an_own_serial_gives_one_id_on_any_port(serial, one, other):
    assert len({assign_id(Fingerprint("usb_1_1", serial, port, port), {}, {})[0] for port in (one, other)}) == 1


@given(cameras(), st.data())
def test_names_are_unique_in_any_letter_case(fingerprints, data):
    names = assign_names({id_: (data.draw(awkward), each) for each, id_ in plug_all(fingerprints, {}).items()})
    assert len({text.folded(name) for name in names.values()}) == len(fingerprints)


@given(st.binary())
def test_any_bytes_of_a_device_become_harmless_text(raw):
    cleaned = text.from_device(raw)
    assert not re.search("[\0-\x1f\x7f-\x9f\ud800-\udfff]", cleaned)


@given(st.text("./ \n\0aé😀", max_size=70))
def test_an_accepted_alias_is_one_file_name(alias):
    try:
        accepted = check_alias(alias)
    except errors.InvalidArgument:
        return
    assert accepted not in (".", "..") and not set(accepted) & set("/\0\n") and len(accepted) <= 64


@given(
    st.dictionaries(st.text(), st.integers() | st.booleans() | st.text()), st.none() | st.tuples(*[st.integers()] * 4)
)
def test_settings_survive_the_file(controls, crop):
    state = schema.StoredState()
    state.device("id").nodes["capture0"] = schema.NodeSettings(crop=crop and Rect(*crop), controls=controls)
    assert schema.decode(schema.encode(state)) == state


@given(st.lists(st.tuples(sides, sides), min_size=1, max_size=6), st.data())
def test_a_listed_size_is_given_when_asked_for(sizes, data):
    listed = tuple(FrameSize(Span(width, width), Span(height, height), (30.0,)) for width, height in sizes)
    modes = ModeList((FormatInfo("YUYV", "", False, listed),))
    width, height = data.draw(st.sampled_from(sizes))
    mode = demand_alone(modes, Request(width=width, height=height), "")
    assert (mode.width, mode.height) == (width, height)


@given(sides, st.integers(0, 500), st.integers(1, 64), st.integers(-10, 10_000))
def test_the_nearest_size_of_a_range_is_the_nearest(low, length, step, requested):
    members = range(low, low + length + 1, step)
    nearest = Span(low, low + length, step).nearest(requested)
    assert nearest in members and abs(nearest - requested) == min(abs(member - requested) for member in members)


@given(st.sampled_from(sorted(pixels.SHAPES)), st.integers(1, 40), st.integers(1, 40), st.integers(0, 9), st.data())
def test_a_frame_is_whole_only_with_all_its_pixels(fourcc, width, height, padding, data):
    tight = packed_image(fourcc, width * 4, height * 2)
    stride, room = tight.planes[0].bytes_per_line + padding * 4, 200_000
    layout = Layout(replace(tight, planes=(MemoryPlane(stride, room),)), False)
    placement = layout.place(((0, room),))
    needed = placement.planes[-1].offset + placement.planes[-1].size
    assert layout.place(((0, needed),)) and not layout.place(((0, data.draw(st.integers(0, needed - 1))),))
    assert sum(map(len, layout.without_padding(bytes(room), placement))) == tight.planes[0].size


anything = st.booleans() | st.integers() | st.floats() | st.text() | st.lists(st.integers())


@given(st.dictionaries(st.sampled_from([*Request.__dataclass_fields__, "other"]), anything, max_size=2))
@example({"frames": 1e300})
def test_any_options_give_a_sane_request_or_a_named_error(options):
    try:
        request = capture_request(options)
    except errors.InvalidArgument as error:
        assert any(key in str(error) for key in options)
    else:
        assert 0 <= request.width <= 8192 and request.fps >= 0 and 1 <= request.queue <= 8


@given(st.integers(-9999, 9999), st.integers(-9999, 9999), sides, sides)
def test_a_printed_rectangle_can_be_typed_back(left, top, width, height):
    assert values.rectangle(str(Rect(left, top, width, height))) == (left, top, width, height)


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0")), st.integers(0, 2**32 - 1))
def test_messages_are_read_as_dbus_next_writes_them(words, number):
    data = ForeignMessage("a.b", "/a", "a.b", "C", signature="sau", body=[words, [number]], serial=7)._marshall()
    header_size = messages.header_size(messages.read_fixed(data)[-1])
    message = replace(messages.decode_header(data[:header_size]), body=data[header_size:])
    assert (message.member, message.serial, message.values()) == ("C", 7, [words, [number]])
    assert message.holding("sau", [words, [number]]).encode() == data


@given(st.integers(0, 99), st.integers(0, 59), st.integers(1, 59))
def test_a_length_of_time_is_the_same_in_every_spelling(hours, minutes, seconds):
    total = hours * 3600 + minutes * 60 + seconds
    spellings = f"{total}", f"{total}s", f"{hours}h{minutes}m{seconds}s", f"{hours}:{minutes:02}:{seconds:02}"
    assert {values.duration(text) for text in (*spellings, f"{hours} Hours {minutes} min {seconds} sec")} == {total}

"""The text encodings of a file for `v4l2dctl import`."""

import json
from pathlib import Path

import v4l2d
from tests.support.commands import ctl


def test_utf_16_and_utf_32_need_no_byte_order_mark(demo):
    for encoding in ("utf-16-be", "utf-32-le"):
        document = json.loads(v4l2d.export_settings(demo.id))
        document["devices"][demo.id]["alias"] = f"Tür {encoding}"
        Path("edited.json").write_text(json.dumps(document, ensure_ascii=False), encoding)
        ctl("import", "edited.json")
        assert v4l2d.device(demo.id).alias == f"Tür {encoding}"


def test_a_file_that_is_no_text_is_refused_with_its_line(rig):
    cut = "{\n\n}".encode("utf-16")[:-1]
    for data, line in ((bytes(64), 1), (b'{\n"devices": \0}', 2), (b"\xef\xbb\xbf{\n\xff}", 2), (cut, 3)):
        Path("edited.json").write_bytes(data)
        result = ctl("import", "edited.json", check=False)
        assert result.returncode == 2 and f"Line {line}" in result.stderr, data

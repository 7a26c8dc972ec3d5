"""A program that was written against the second release. It uses what that release added, and prints what it got."""

import json
from dataclasses import asdict

import v4l2d

CAP_PROP_FRAME_WIDTH, CAP_PROP_FRAME_HEIGHT, CAP_PROP_BRIGHTNESS = 3, 4, 10


def error_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except v4l2d.Error as error:
        return type(error).__name__
    return None


camera, seen = v4l2d.device("Demo Camera"), {}
camera.set_controls(box_speed=0, brightness=7)
camera.save_preset("Day")
camera.save_preset("dim", "brightness")
camera.adjust_controls(brightness=3)
seen["adjusted"] = camera.get_controls("brightness")
camera.apply_preset("day")
camera.delete_preset("Day")
camera.forget_controls("contrast")
seen["presets"] = [camera.get_controls("brightness"), v4l2d.device().presets]

v4l2d.import_settings('{"devices": {"usb_046d_0825_A1": {"name": "Old", "alias": "door"},},} // A comment.')
seen["known"] = [asdict(each) for each in v4l2d.known_devices()]
v4l2d.move_settings("door", camera.id)
seen["exported"] = [json.loads(v4l2d.export_settings(*selector)) for selector in ([], ["door"])]

for options in (
    {"native": True, "format": "yuyv", "width": 320, "wait": 5},
    {"format": "nv12", "width": 320, "encoding": "bt709", "range": "full"},
    {"format": "gray16", "width": 320, "fps": 10, "exact": True},
):
    with camera.capture(**options) as stream:
        seen[f"capture {options}"] = [asdict(stream.format), len(stream.read().data), v4l2d.device().mode]

with v4l2d.capture_together("door", camera.id, format="bgr24", width=320) as group:
    seen["together"] = [[len(frame.data) for frame in group.read(30)], len(group.streams)]
with v4l2d.StreamGroup([camera.capture(width=320), camera.capture(width=320)], tolerance=0.5) as group:
    seen["group"] = [len(group.read(30, latest=True)), group.tolerance]

with v4l2d.VideoCapture("door") as opencv:
    wishes = {CAP_PROP_FRAME_WIDTH: 320, CAP_PROP_FRAME_HEIGHT: 240, CAP_PROP_BRIGHTNESS: 0}
    seen["opencv set"] = [opencv.set(*wish) for wish in wishes.items()]
    is_read, image = opencv.read()
    colour = (image[60, 60] / 16).round().tolist()  # Conversions may round differently, within three levels.
    seen["opencv read"] = [is_read, image.shape, str(image.dtype), colour, opencv.getBackendName()]
    seen["opencv get"] = [opencv.isOpened(), *map(opencv.get, wishes)]
missing = v4l2d.VideoCapture("no such camera")
seen["opencv missing"] = [missing.isOpened(), missing.read(), type(missing.error).__name__]

seen["errors"] = [
    error_of(camera.apply_preset, "no such preset"),
    error_of(camera.save_preset, ""),
    error_of(camera.move, "near"),
    error_of(camera.set_sharing, "sideways"),
    error_of(v4l2d.import_settings, "{"),
    error_of(v4l2d.move_settings, "no such camera", camera.id),
    error_of(v4l2d.capture, "no such camera", wait=0.1),
]
print(json.dumps(seen))

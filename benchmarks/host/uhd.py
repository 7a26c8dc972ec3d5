"""4K MJPEG to one BGR client: at 30 fps, and from a camera that is faster than the daemon."""

import time
from functools import partial
from itertools import cycle, pairwise

import v4l2d
from benchmarks.report import spread, table
from tests.support.waiting import until

from .bench import Bench, rate, ratio, reader
from .peers import imdecode
from .scene import UHD, frames

_OPTIONS = {"format": "bgr24", "width": UHD[0], "height": UHD[1]}
_OFFERED_FPS = 120
_WARM_UP_FRAMES = 20


def most_delivered(bench: Bench) -> float:
    with v4l2d.capture(**_OPTIONS, fps=_OFFERED_FPS, queue=8) as stream:
        arrivals = []
        for frame in stream:
            arrivals.append((frame.sequence, time.monotonic()))
            if len(arrivals) > _WARM_UP_FRAMES and arrivals[-1][1] - arrivals[_WARM_UP_FRAMES][1] > bench.seconds:
                break
    until(lambda: not v4l2d.active_streams())
    assert all(early < late for (early, _), (late, _) in pairwise(arrivals)), "the frames came out of order"
    return (len(arrivals) - 1 - _WARM_UP_FRAMES) / (arrivals[-1][1] - arrivals[_WARM_UP_FRAMES][1])


def most_decoded(bench: Bench) -> float:
    jpegs, began, count = cycle(map(bytearray, frames("MJPG", UHD))), time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < bench.seconds:
        # Kept, as a program would: freeing it at once makes malloc fault in new pages for every frame.
        _image, count = imdecode(next(jpegs)), count + 1
    return count / elapsed


def run(bench: Bench) -> None:
    jpegs = frames("MJPG", UHD)
    bench.use_camera("MJPG", UHD, jpegs)
    client = reader("array", **_OPTIONS)
    results = bench.take_turns({"v4l2d": partial(bench.serve, client), "cv2": partial(bench.call, imdecode, jpegs)})
    row = rate(results["v4l2d"]), spread([cost.daemon for cost in results["v4l2d"]]), spread(results["cv2"])
    table(
        f"4K. A JPEG has {len(jpegs[0]) // 1000} kB.", ("Delivered, fps", "The daemon, ms", "`cv2.imdecode`, ms"), [row]
    )
    bench.use_camera("MJPG", UHD, jpegs, _OFFERED_FPS)
    ours, theirs = bench.take_turns({each: partial(each, bench) for each in (most_delivered, most_decoded)}).values()
    table(
        f"4K, from a camera at {_OFFERED_FPS} fps. This counts elapsed time, so it needs two idle cores.",
        ("Delivered in order, fps", "One thread of `cv2.imdecode`, fps", "Ratio"),
        [(spread(ours, 1), spread(theirs, 1), ratio(ours, theirs))],
    )

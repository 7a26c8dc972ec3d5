"""4K MJPEG at 30 fps to one BGR client."""

from functools import partial

from benchmarks.report import spread, table

from .bench import Bench, rate, reader
from .peers import imdecode
from .scene import UHD, frames


def run(bench: Bench) -> None:
    jpegs = frames("MJPG", UHD)
    bench.use_camera("MJPG", UHD, jpegs)
    client = reader("array", format="bgr24", width=UHD[0], height=UHD[1])
    results = bench.take_turns({"v4l2d": partial(bench.serve, client), "cv2": partial(bench.call, imdecode, jpegs)})
    row = rate(results["v4l2d"]), spread([cost.daemon for cost in results["v4l2d"]]), spread(results["cv2"])
    table(
        f"4K. A JPEG has {len(jpegs[0]) // 1000} kB.", ("Delivered, fps", "The daemon, ms", "`cv2.imdecode`, ms"), [row]
    )

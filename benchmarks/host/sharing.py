"""Several clients of one 1080p MJPEG camera. The CPU time is that of the daemon and all clients together."""

from functools import partial
from statistics import median

from benchmarks.report import spread, table

from .bench import Bench, rate, ratio, reader, totals
from .scene import HD, frames

OUTPUTS = {
    "BGR at 1920×1080": reader(format="bgr24"),
    "NV12 at 1280×720": reader(format="nv12", width=1280, height=720, exact=True),
    "YUYV at 640×360": reader(format="yuyv", width=640, height=360, exact=True),
}
HEADER = ("Clients", "All processes, ms", "Ratio", "Slowest client, fps")


def run(bench: Bench) -> None:
    bench.use_camera("MJPG", HD, frames("MJPG"))
    four = bench.take_turns(
        {
            "Four take MJPEG, and call `cv2.imdecode`": partial(bench.serve, *[reader("imdecode", format="mjpeg")] * 4),
            "Four take BGR, as NumPy arrays": partial(bench.serve, *[reader("array", format="bgr24")] * 4),
        }
    )
    report("Four programs that want BGR", four, totals(next(iter(four.values()))))
    alone = {name: partial(bench.serve, command) for name, command in OUTPUTS.items()}
    three = bench.take_turns({**alone, "All three": partial(bench.serve, *OUTPUTS.values())})
    report("Three different outputs", three, max((totals(three[name]) for name in OUTPUTS), key=median))


def report(title, results, reference):
    rows = [(name, spread(totals(each)), ratio(totals(each), reference), rate(each)) for name, each in results.items()]
    table(title, HEADER, rows)

"""Prints the peak memory of one conversion, in a process of its own: `footprint FILE`."""

import itertools
import mmap
import os
import pickle
import sys
from collections import deque
from contextlib import nullcontext
from pathlib import Path

from tests.support.libraries import ffmpeg_alone
from tests.support.process import status
from v4l2d.daemon.streams import heap
from v4l2d.video.convert import turbo, yuv
from v4l2d.video.convert.decoders import decoder_for
from v4l2d.video.convert.renderer import Renderer
from v4l2d.video.convert.transcoder import Transcoder
from v4l2d.video.footprint import BACKLOG, decoding_threads


def snapshot(layout, output, frames, *_):
    transcoder = Transcoder(layout, output)
    results = [transcoder.decode([memoryview(frame)]) for frame in frames]
    assert all(results) and bytes(transcoder.render())


def stream(layout, output, frames, source, target):
    """With as many pictures in flight as the daemon's backlog allows."""
    renderer, waiting = Renderer(output), deque(maxlen=BACKLOG + 1)
    decoders = [decoder_for(layout, [output]) for _ in range(decoding_threads(layout.image))]
    for decoder, frame in itertools.product(decoders, frames):
        if layout.compressed:
            waiting.append(decoder.decode([frame]))
            assert renderer.render(waiting[-1], target)
        else:
            assert decoder.render(source, layout.fill(source, memoryview(frame)), renderer, target)


def mapped_files():
    """The frame buffers, and the libraries' code, which is paged in on first use. Neither is working memory."""
    return (status(os.getpid(), "RssFile") + status(os.getpid(), "RssShmem")) << 10


if __name__ == "__main__":
    layout, output, frames, is_snapshot = pickle.loads(Path(sys.argv[1]).read_bytes())
    heap.map_large_blocks()
    assert turbo.library() and yuv.library()
    buffers = [
        mmap.mmap(-1, each.buffer_size, mmap.MAP_SHARED | mmap.MAP_POPULATE) for each in (layout, output.layout())
    ]
    heap.trim()
    Path("/proc/self/clear_refs").write_text("5")  # Resets VmHWM.
    before = (status(os.getpid(), "VmRSS") << 10) - mapped_files()
    for libraries in (nullcontext, ffmpeg_alone):  # The estimate has to hold for both.
        with libraries():
            (snapshot if is_snapshot else stream)(layout, output, frames, *buffers)
        heap.trim()
    print((status(os.getpid(), "VmHWM") << 10) - mapped_files() - before)

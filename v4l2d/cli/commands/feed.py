"""`v4l2dctl feed`"""

import os
import queue
import sys
import threading
import time
from argparse import Namespace
from contextlib import closing, suppress

from v4l2d import client, errors
from v4l2d.cli.output import say, warn
from v4l2d.cli.playback.media import Media, can_repeat
from v4l2d.cli.playback.player import Player
from v4l2d.common import usual
from v4l2d.common.text import quoted
from v4l2d.video import fitting

_LARGEST_SIDE, _LARGEST_HEIGHT = 1920, 1080  # Of a camera that this command adds.
_SMALLEST_SIDE = 64
_SLOWEST_RATE, _FASTEST_RATE = 10, 60
_RETRY_DELAY = 2.0


def feed(options: Namespace) -> None:
    if len(options.words) != 2:
        raise errors.InvalidArgument("Give a camera's name and a source, as in `v4l2dctl feed Slides talk.mp4`.")
    name, source = options.words
    if source == "-" and os.isatty(0):
        raise errors.InvalidArgument("Standard input is a terminal. Pipe a video into it, or name a file.")
    if options.loop and not can_repeat(source) and (source == "-" or os.path.exists(source)):  # noqa: PTH110
        raise errors.InvalidArgument("--loop needs a file or a URL, which can be read again. Leave it out.")
    outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def play() -> None:
        try:
            _feed(name, source, options.loop)
            outcome.put(None)
        except Exception as error:
            outcome.put(error)

    # FFmpeg ignores signals while it waits for input, so this thread stays free for Ctrl-C.
    threading.Thread(target=play, name="player", daemon=True).start()
    with suppress(KeyboardInterrupt):
        if error := outcome.get():
            raise error


def _feed(name: str, source: str, is_looping: bool) -> None:
    facts = None
    with suppress(errors.NotFound):
        facts = client.virtual_device(name).virtual
    media = Media(source, facts.fps if facts else usual.FPS)
    width, height, fps = (facts.width, facts.height, facts.fps) if facts else _mode_for(media)
    width, height = width + width % 2, height + height % 2
    with client.VirtualCamera(name, width, height, fps, fitting.FOURCC, encoding="bt601", range="limited") as camera:
        added = "" if facts else " It is a new camera, and goes when this command ends."
        say(f"Feeding {quoted(name)} at {width}x{height} and {fps:.4g} fps.{added}")
        sys.stdout.flush()
        player = Player(camera, width, height, fps, is_looping)
        while True:
            with closing(media):
                player.play(media)
            if media.failure and not (is_looping and media.is_url):
                raise media.failure
            if not is_looping:
                return player.finish()
            failure = media.failure or (errors.Failed(f"{media.name} has ended.") if media.is_live else None)
            media = _reconnect(camera, source, fps, failure) if media.is_url else Media(source, fps)


def _reconnect(camera: client.VirtualCamera, url: str, fps: float, failure: errors.Error | None) -> Media:
    """Only while someone watches. Each new cause of failure is reported once."""
    reported = ""
    while True:
        if failure:
            if str(failure) != reported:
                warn(f"{(reported := str(failure))} Trying again every {_RETRY_DELAY:g} s.")
            time.sleep(_RETRY_DELAY)
        camera.wait_until_wanted()
        try:
            return Media(url, fps)
        except errors.Error as error:
            failure = error


def _mode_for(media: Media) -> tuple[int, int, float]:
    size = fitting.shown_size(media.first_frames[0], media.sample_aspect)
    room = (_LARGEST_SIDE, _LARGEST_HEIGHT) if size[0] >= size[1] else (_LARGEST_HEIGHT, _LARGEST_SIDE)
    if size[0] > room[0] or size[1] > room[1]:
        size = fitting.fitted(size, room)
    rate = usual.FPS if media.rate < _SLOWEST_RATE else min(media.rate, _FASTEST_RATE)
    return max(size[0], _SMALLEST_SIDE), max(size[1], _SMALLEST_SIDE), rate

"""`v4l2dctl wait`"""

from argparse import Namespace

from v4l2d import errors
from v4l2d.client.waiting import ABSENT, wait_for

from .commands.listing import describe
from .output import print_json
from .selection import chosen_device


def wait(options: Namespace) -> None:
    try:
        device = wait_for(lambda: chosen_device(options), True if options.timeout is None else options.timeout, ABSENT)
    except errors.DaemonUnavailable as error:  # A script has one exit code to test for the timeout.
        raise errors.NotFound(str(error)) from None
    if options.json:
        print_json(describe(device))

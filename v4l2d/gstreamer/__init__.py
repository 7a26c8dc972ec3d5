"""The GStreamer source. GStreamer's Python loader looks in a directory `python` under each plugin directory."""

from pathlib import Path

PLUGIN_DIRECTORY = Path(__file__).parent
PLUGIN = PLUGIN_DIRECTORY / "python" / "v4l2dsrc.py"

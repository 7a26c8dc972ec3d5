"""USB webcams, described by profiles.

`profile`, `images` and `firmware` are the camera itself, which the lab plugs into a real kernel.
`node`, `formats` and `controls` stand in for uvcvideo.
"""

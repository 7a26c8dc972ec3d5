"""USB webcams, described by profiles.

`profile`, `tables`, `images` and `firmware` are the camera itself, which the lab plugs into a real kernel.
`node`, `formats`, `controls` and `mappings` stand in for uvcvideo.
"""

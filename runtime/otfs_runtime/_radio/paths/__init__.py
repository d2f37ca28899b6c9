"""Channels as paths, in NumPy: for `refine`, `estimate_channel` and the search for a format."""

"""Users' files: frames with a known channel, recordings, and results."""

"""Whether a stream is in the stated format, and which format it is in."""

"""Sending a file as frames, and keeping what is received."""

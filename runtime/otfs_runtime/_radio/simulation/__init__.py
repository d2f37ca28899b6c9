"""Simulated recordings, with a radio's faults."""

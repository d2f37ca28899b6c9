"""The stages of the NumPy receiver, which estimates paths from the pilot."""

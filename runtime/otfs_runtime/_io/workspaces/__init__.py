"""A simulator's saved workspace, and the search for its conventions."""

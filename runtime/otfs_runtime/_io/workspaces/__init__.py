"""Detect the frames in a simulator's saved workspace, in four stages.

1. Read the variables: `workspace` says which could play each role.
2. List the readings: `links` pairs frames with channels, and `listing` adds the conventions.
3. Prove one: `verdict` runs a `search` through that list, `by_symbols` or `by_detection`.
4. Detect: `detect_file` runs the proved reading on all the frames.

`reading` defines a reading, and `frames` carries one out.
"""

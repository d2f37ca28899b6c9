"""The kernel's receiver, which estimates time-varying taps."""

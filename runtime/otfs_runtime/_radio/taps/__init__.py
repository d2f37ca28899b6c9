"""The receiver's side of the kernel, which estimates time-varying taps."""

"""The detector in Triton. One thread block detects a frame, from the graph's inputs to its outputs.

Every function takes `s`, the `Sizes` that the kernel is compiled for. A frame's signals stay in
registers. Threads exchange values through the block's scratch memory, so a barrier must part a
store from any other access to its addresses. Where a function has no barrier after its stores, the
next product with the channel brings one. A test checks all of that.
"""

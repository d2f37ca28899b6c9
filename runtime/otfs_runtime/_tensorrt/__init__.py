"""TensorRT: building plans, and the CUDA calls that running them needs."""

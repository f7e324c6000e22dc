"""The simulated camera that makes training examples: kernels, noise, processing and JPEG."""

"""Photos and kernels to train and test on, and the simulated camera."""

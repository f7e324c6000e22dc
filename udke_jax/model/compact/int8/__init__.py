"""A back end that runs the compact model's Net_X in 8-bit integers on a CPU."""

"""The parts of the paper's model, and of the authors' released one."""

"""Sharp pictures to train and test on, and the input pipeline."""

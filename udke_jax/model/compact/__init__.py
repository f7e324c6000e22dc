"""The parts of the compact model, which the shipped photo models are."""

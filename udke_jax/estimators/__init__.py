"""What is measured in a picture without a model: its noise, compression and overlays, and its most detailed crops."""

"""The parts that remove wide blur at scale 1."""

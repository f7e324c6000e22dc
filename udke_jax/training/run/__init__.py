"""Managing a run: its workdir, checkpoints, metrics and hosts."""

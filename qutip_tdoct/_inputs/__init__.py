"""From QuTiP objects and signals to checked, plain arrays."""

"""From the stated problem to plain arrays."""

"""From the arguments to plain arrays: `read`, `sample` and `lower`, joined in `prepare`."""

"""Several problems at once, in this process or in workers."""

"""Time steps. Each backend implements the operations in `interface`."""

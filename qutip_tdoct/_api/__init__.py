"""The entry points, and one job from its options to its result."""

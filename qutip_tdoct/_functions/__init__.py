"""The one place that binds, calls and copies users' functions."""

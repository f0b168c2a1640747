"""Optimisers. A method knows a `Landscape` and reports to a `Run`."""

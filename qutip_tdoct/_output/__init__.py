"""From a finished run to results, plots and files."""

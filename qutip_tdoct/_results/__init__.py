"""What a run has found: its figures, its states, and the data of its plots."""

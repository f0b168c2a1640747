"""What every part may use: arrays, times, checks, and the machine."""

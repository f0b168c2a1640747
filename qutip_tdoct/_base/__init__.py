"""What every part may use: arrays, times, errors and warnings, and the machine."""

# ruff: noqa: F401
from .aliases import (
    Args,
    BandLike,
    EOpsLike,
    OptionsLike,
    PathLike,
    QobjEvoLike,
    Range,
    SignalLike,
    StateLike,
)
from .arrays import LANES, Array, aligned, pad, padded, picked, side_by_side, slices, squeeze_rows
from .messages import AccuracyWarning, describe, warn

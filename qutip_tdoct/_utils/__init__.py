"""What every part may use: arrays, times, errors and warnings, and the machine."""

# ruff: noqa: F401
from .matrices import LANES, Array, aligned, pad, padded, picked, side_by_side, slices, squeeze_rows
from .validate import (
    AccuracyWarning,
    Args,
    BandLike,
    EOpsLike,
    OptionsLike,
    PathLike,
    QobjEvoLike,
    Range,
    SignalLike,
    StateLike,
    describe,
    warn,
)

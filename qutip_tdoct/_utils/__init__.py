"""What every part may use: arrays, times, errors and warnings, and the machine."""

# ruff: noqa: F401
from .arrays import (
    LANES,
    Args,
    Array,
    BandLike,
    EOpsLike,
    OptionsLike,
    PathLike,
    QobjEvoLike,
    Range,
    SignalLike,
    StateLike,
    aligned,
    pad,
    padded,
    picked,
    side_by_side,
    slices,
    squeeze_rows,
)
from .validate import AccuracyWarning, describe, warn

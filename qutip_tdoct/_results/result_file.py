"""Writing a result to a file, and reading it. docs/files.md describes the format.

A result becomes a *tree* of dicts, lists, plain values and arrays, which `archive` stores. Each
function ``_x_tree`` here makes the tree of an x, and ``_x`` reads that back. A key that an older
version lacks takes its field's default.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj
from scipy.interpolate import PPoly

from .._controls.limits import default_labels
from .._controls.playback import Line, Waveform
from .._optimize.endings import Ending
from .._optimize.run import History
from .._targets.sensitivity import Sensitivity
from .._targets.waveform import Emission
from .._utils import Array, PathLike, machine, validate, warn
from .._utils.qutip_private import is_product, space_from_tree, space_of, space_to_tree
from ..family import __version__
from . import archive
from .details import Density, Details, Occupations, Stored, Transfer
from .record import ConstraintResult, Record, TermResult

FORMAT, VERSION = "qutip_tdoct.result", 4

# The fields of a `Record` that a file holds, and the keys of those that have another name there.
_SAVED = """
    times controls guess J1 J2 terms constraints history ending memo stats final_state follows_ket
    step_error cutoff_error labels names upper_bound trace warnings weights args guess_args members
    waveforms constraint_error grid_error grid_note
""".split()  # noqa: SIM905
_KEYS = {name: name for name in _SAVED} | {
    "controls": "optimized_controls",
    "guess": "guess_controls",
    "upper_bound": "ceiling",
    "warnings": "doubts",
}
# A file does not name a term's kind. Each kind with a summary of its own is known by an array that
# it alone has in `extras`.
_SUMMARIES = {"band": Emission.summary, "filter": Sensitivity.summary}
# The plots' data in the details: the class of each, and what a warning calls it.
_PLOT_DATA = {
    "occupations": (Occupations, "the plot of occupations"),
    "density": (Density, "the plot of the density"),
    "transfer": (Transfer, "the plot of the gate"),
}


def write(
    path: PathLike, record: Record, details: Sequence[Details], options: dict[str, Any]
) -> None:
    """Write a result, with the `details` of each member. Then warn of what had to be left out."""
    omissions: list[str] = []
    archive.write(
        path,
        {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "options": options,
            **_record_tree(record),
            "details": [_details_tree(one, options, omissions) for one in details],
        },
    )
    for omission in dict.fromkeys(omissions):
        warn(omission, UserWarning)


def read(path: PathLike) -> tuple[Record, list[Stored], dict[str, Any]]:
    """Return a file's record, the details of each member, and the run's options."""
    with archive.opened(path, _require_known_format) as tree:
        record, details = _record(tree), [_details(one) for one in tree["details"]]
        if len(details) != max(1, len(record.members)):
            raise ValueError("it is damaged: the details of a member are missing")
        return record, details, dict(tree["options"])


def _require_known_format(header: Any) -> None:
    """Raise ValueError unless a file's header is that of a result which this release can read."""
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it is not a qutip_tdoct result")
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"version {VERSION}. Upgrade qutip_tdoct to a newer release"
        )


def _record_tree(record: Record) -> dict[str, Any]:
    """Return the tree of a record, with those of its members in it."""
    return {key: getattr(record, name) for name, key in _KEYS.items()} | {
        "terms": [{k: x for k, x in vars(one).items() if k != "summary"} for one in record.terms],
        "final_state": _states_tree([record.final_state]),
        "args": list(record.args.items()),
        "guess_args": list(record.guess_args.items()),
        "waveforms": [_waveform_tree(one, record.times) for one in record.waveforms],
        "members": [_record_tree(replace(one, waveforms=[])) for one in record.members],
    }


def _record(tree: dict[str, Any]) -> Record:
    """Return the record of a tree, after checking that its main arrays fit together."""
    times, controls = tree["times"], tree["optimized_controls"]
    if controls.shape[1:] != (len(times) - 1,) or not len(tree["history"]["J"]):
        raise ValueError("it is damaged: its field, times and history do not fit together")
    pairs = zip(tree.get("waveforms") or [None] * len(controls), controls, strict=True)
    waveforms = [_waveform(one) if one else Waveform(times, row) for one, row in pairs]
    fields: dict[str, Any] = {name: tree[key] for name, key in _KEYS.items() if key in tree} | {
        "J1": float(tree["J1"]),
        "J2": float(tree["J2"]),
        "terms": [_term(one) for one in tree["terms"]],
        "constraints": [ConstraintResult(**one) for one in tree.get("constraints", [])],
        "history": History(**tree["history"]),
        "ending": Ending(**tree["ending"]),
        "final_state": _states(tree["final_state"])[0],
        "labels": tree.get("labels", default_labels(len(controls))),
        "weights": tree.get("weights", [None] * len(controls)),
        "args": dict(tree.get("args", [])),
        "guess_args": dict(tree.get("guess_args", [])),
        "waveforms": waveforms,
        "members": [replace(_record(one), waveforms=waveforms) for one in tree["members"]],
    }
    return Record(**fields)


def _waveform_tree(one: Waveform, times: Array) -> dict[str, Any] | None:
    """Return None for a field that is only held on the intervals, as the older versions have it."""
    if len(one.edges) == len(times) and not one.line and one.curve is None:
        return None
    line = one.line and {"c": one.line.step.c, "x": one.line.step.x, "duration": one.line.duration}
    curve = None if one.curve is None else {"c": one.curve.c, "x": one.curve.x}
    return {"edges": one.edges, "samples": one.samples, "line": line, "curve": curve}


def _waveform(tree: dict[str, Any]) -> Waveform:
    """Return the waveform of a tree."""
    line, curve = tree["line"], tree["curve"]
    line = line and Line(PPoly(line["c"], line["x"]), line["duration"])
    return Waveform(tree["edges"], tree["samples"], line, curve and PPoly(curve["c"], curve["x"]))


def _term(tree: dict[str, Any]) -> TermResult:
    """Return the term of a tree, with the summary of its kind."""
    summaries = (text for key, text in _SUMMARIES.items() if key in tree.get("extras", {}))
    return TermResult(**tree, summary=next(summaries, ""))


def _details_tree(
    details: Details, options: dict[str, Any], omissions: list[str]
) -> dict[str, Any]:
    """Return the tree of one problem's details. `omissions` gets a warning for each lost part."""

    def attempt(name: str, make: Callable[[], Any]) -> Any:
        """Return ``make()``; or None if that fails, with a warning that calls it `name`."""
        try:
            return make()
        except Exception as error:  # A user's function may raise anything.
            omissions.append(f"The file has everything but {name}: {error}")
            return None

    e_data = []
    for key, values in (attempt("the e_ops", lambda: details.e_data) or {}).items():
        if (array := _numbers(values)) is not None:
            e_data.append({"key": _key(key), "values": array})
        else:
            omissions.append(
                f"The values of e_ops[{key!r}] are not numbers or arrays of one shape, so the "
                "file leaves them out. Use qutip.qsave to keep them."
            )
    return {
        "e_data": e_data,
        **{
            key: attempt(name, partial(getattr, details, key))
            for key, (_, name) in _PLOT_DATA.items()
        },
        "states": attempt("the states", lambda: _states_tree(details.states))
        if options.get("store_states")
        else None,
        "guess_curves": attempt("the emission under the guess", lambda: details.guess_curves),
    }


def _numbers(values: Any) -> Array | None:
    """Return an e_op's values as one numeric array, or None if they do not form one."""
    try:
        array = np.array(values)
    except (TypeError, ValueError):  # They are ragged.
        return None
    return array if array.dtype.kind in "biufc" else None


def _details(tree: dict[str, Any]) -> Stored:
    """Return the details of a tree."""
    return Stored(
        e_data={_hashable(entry["key"]): entry["values"] for entry in tree["e_data"]},
        states=_states(tree["states"]) if tree["states"] else [],
        guess_curves=tree.get("guess_curves") or {},
        **{key: make(**tree[key]) for key, (make, _) in _PLOT_DATA.items() if tree.get(key)},
    )


def _states_tree(states: Sequence[Any]) -> dict[str, Any] | None:
    """Return the tree of some states, each a Qobj or a list of them; None if there are none.

    Its "values" have the shape (states, kets, rows, columns).
    """
    if not states:
        return None
    first = validate.listed(states[0])
    shape = (len(states), len(first), *first[0].shape)
    machine.require(16 * np.prod(shape, dtype=float), "Saving the states", "Unset store_states.")
    values = np.empty(shape, complex)
    for n, state in enumerate(states):
        values[n] = [one.full() for one in validate.listed(state)]
    space = space_of(first[0])
    restricted = {} if is_product(space) else {"space": space_to_tree(space)}
    return {
        "dims": first[0].dims,
        **restricted,
        "listed": isinstance(states[0], list),
        "values": values,
    }


def _states(tree: dict[str, Any]) -> list[Any]:
    """Return the states of a tree, each a Qobj or a list of them."""
    dims = tree["dims"]
    if "space" in tree:
        space = space_from_tree(tree["space"])
        dims = [space, [1] if tree["values"].shape[-1] == 1 else space]
    rows = [[Qobj(one, dims) for one in row] for row in tree["values"]]
    return rows if tree["listed"] else [row[0] for row in rows]


def _key(key: Any) -> Any:
    """Return an e_op's key as JSON can hold it: a tuple as a list, and an object as its repr."""
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    return key if isinstance(key, str | int | float | np.integer | None) else repr(key)


def _hashable(key: Any) -> Any:
    """Return an e_op's key from a file, with its lists as tuples again."""
    return tuple(map(_hashable, key)) if isinstance(key, list) else key

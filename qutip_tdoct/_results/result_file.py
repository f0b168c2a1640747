"""The result file. Its format is described in docs/files.md."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qutip import Qobj

from .._controls.limits import default_labels
from .._optimize.endings import Ending
from .._optimize.run import History
from .._utils import Array, PathLike, machine, warn
from .._utils.qutip_private import is_product, space_from_tree, space_of, space_to_tree
from ..family import __version__
from . import archive, views
from .details import Details, Stored
from .record import ConstraintResult, Record, TermResult

FORMAT, VERSION = "qutip_tdoct.result", 3


def write(
    path: PathLike, record: Record, details: Sequence[Details], options: dict[str, Any]
) -> None:
    """Write all that can be written, and only then warn of the rest."""
    omissions: list[str] = []
    archive.write(
        path,
        {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "options": options,
            **_record_tree(record),
            "details": [_details_tree(one, omissions) for one in details],
        },
    )
    for omission in dict.fromkeys(omissions):
        warn(omission, UserWarning)


def read(path: PathLike) -> tuple[Record, list[Stored], dict[str, Any]]:
    with archive.opened(archive.resolve(path)) as (header, reader):
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("it is not a qutip_tdoct result")
        if header["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"it has format version {header['version']}, and this release reads up to "
                f"version {VERSION}. Upgrade qutip_tdoct to a newer release"
            )
        tree = reader.fill(header)
        record, details = _record(tree), [_details(one) for one in tree["details"]]
        if len(details) != max(1, len(record.members)):
            raise ValueError("it is damaged: the details of a member are missing")
        return record, details, dict(tree["options"])


def _record_tree(record: Record) -> dict[str, Any]:
    return {
        "times": record.times,
        "optimized_controls": record.controls,
        "guess_controls": record.guess,
        "J1": record.J1,
        "J2": record.J2,
        "terms": [vars(term) for term in record.terms],
        "constraints": [vars(one) for one in record.constraints],
        "history": vars(record.history),
        "ending": vars(record.ending),
        "memo": record.memo,
        "stats": record.stats,
        "final_state": _states_tree([record.final_state]),
        "follows_ket": record.follows_ket,
        "step_error": record.step_error,
        "cutoff_error": record.cutoff_error,
        "labels": record.labels,
        "names": record.names,
        "ceiling": record.upper_bound,
        "trace": record.trace,
        "doubts": record.warnings,
        "weights": record.weights,
        "args": list(record.args.items()),
        "guess_args": list(record.guess_args.items()),
        "members": [_record_tree(member) for member in record.members],
    }


def _record(tree: dict[str, Any]) -> Record:
    times, controls = tree["times"], tree["optimized_controls"]
    if controls.shape[1:] != (len(times) - 1,) or not len(tree["history"]["J"]):
        raise ValueError("it is damaged: its field, times and history do not fit together")
    return Record(
        times=times,
        controls=controls,
        guess=tree["guess_controls"],
        J1=float(tree["J1"]),
        J2=float(tree["J2"]),
        terms=[TermResult(**term) for term in tree["terms"]],
        constraints=[ConstraintResult(**one) for one in tree.get("constraints", [])],
        history=History(**tree["history"]),
        ending=Ending(**tree["ending"]),
        memo=tree["memo"],
        stats=tree["stats"],
        final_state=_states(tree["final_state"])[0],
        follows_ket=tree["follows_ket"],
        step_error=tree.get("step_error"),
        cutoff_error=tree.get("cutoff_error"),
        names=tree.get("names", []),
        upper_bound=tree.get("ceiling"),
        trace=tree.get("trace", 1.0),
        warnings=tree.get("doubts"),
        labels=tree.get("labels") or default_labels(len(controls)),
        weights=tree.get("weights") or [None] * len(controls),
        args=dict(tree.get("args", [])),
        guess_args=dict(tree.get("guess_args", [])),
        members=[_record(member) for member in tree["members"]],
    )


def _details_tree(details: Details, omissions: list[str]) -> dict[str, Any]:
    def attempt(name: str, make: Callable[[], Any]) -> Any:
        try:
            return make()
        except Exception as error:  # A user's function may raise anything.
            omissions.append(f"The file has everything but {name}: {error}")
            return None

    def states() -> dict[str, Any] | None:
        return _states_tree(details.states) if details.keeps_states and details.states else None

    e_data = []
    for key, values in (attempt("the e_ops", lambda: details.e_data) or {}).items():
        if (array := _numbers(values)) is not None:
            e_data.append({"key": _key(key), "values": array})
        else:
            omissions.append(
                f"The values of e_ops[{key!r}] are not numbers or arrays of one shape, so the "
                "file leaves them out. Use qutip.qsave to keep them."
            )
    occupations = attempt("the plot of occupations", lambda: details.occupations)
    density = attempt("the plot of the density", lambda: details.density)
    transfer = attempt("the plot of the gate", lambda: details.transfer)
    return {
        "e_data": e_data,
        "transfer": transfer and vars(transfer),
        "states": attempt("the states", states),
        "occupations": occupations and vars(occupations),
        "density": density and vars(density),
        "guess_curves": attempt("the emission under the guess", lambda: details.guess_curves),
    }


def _numbers(values: Any) -> Array | None:
    try:
        array = np.array(values)
    except (TypeError, ValueError):  # They are ragged.
        return None
    return array if array.dtype.kind in "biufc" else None


def _details(tree: dict[str, Any]) -> Stored:
    return Stored(
        e_data={_hashable(entry["key"]): entry["values"] for entry in tree["e_data"]},
        states=_states(tree["states"]) if tree["states"] else [],
        occupations=tree["occupations"] and views.Occupations(**tree["occupations"]),
        density=tree["density"] and views.Density(**tree["density"]),
        transfer=views.Transfer(**tree["transfer"]) if tree.get("transfer") else None,
        guess_curves=tree.get("guess_curves") or {},
    )


def _states_tree(states: Sequence[Any]) -> dict[str, Any]:
    listed = isinstance(states[0], list)
    first = states[0] if listed else [states[0]]
    shape = (len(states), len(first), *first[0].shape)
    machine.require(16 * np.prod(shape, dtype=float), "Saving the states", "Unset store_states.")
    values = np.empty(shape, complex)
    for n, state in enumerate(states):
        values[n] = [one.full() for one in (state if listed else [state])]
    space = space_of(first[0])
    restricted = {} if is_product(space) else {"space": space_to_tree(space)}
    return {"dims": first[0].dims, **restricted, "listed": listed, "values": values}


def _states(tree: dict[str, Any]) -> list[Any]:
    dims = tree["dims"]
    if "space" in tree:
        space = space_from_tree(tree["space"])
        dims = [space, [1] if tree["values"].shape[-1] == 1 else space]
    rows = [[Qobj(one, dims) for one in row] for row in tree["values"]]
    return rows if tree["listed"] else [row[0] for row in rows]


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    return key if isinstance(key, str | int | float | np.integer | None) else repr(key)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key

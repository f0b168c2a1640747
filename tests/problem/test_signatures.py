"""The entry points can be called as a newcomer would, and ``help`` shows them briefly."""

import inspect

import numpy as np
import pytest
import qutip

import qutip_tdoct as tdoct

X, UP, DOWN, TLIST = qutip.sigmax(), qutip.basis(2, 0), qutip.basis(2, 1), np.linspace(0, 1, 11)
FLIP = {"final_target": DOWN, "alpha": 0, "guess": 0.3}
MODULES = [tdoct, tdoct.bases, tdoct.shapes, tdoct.models]


def public_callables():
    """Yield each public function and class, and the public methods of those classes."""
    for module in MODULES:
        for name, item in vars(module).items():
            if name[0] == "_" or not callable(item) or item is tdoct.AccuracyWarning:
                continue
            if module is tdoct or item.__module__ == module.__name__:
                yield item
                methods = inspect.getmembers(item, inspect.isfunction)
                yield from (f for key, f in methods if key[0] != "_" and "tdoct" in f.__module__)


def test_help_shows_the_types_by_their_names():
    """An annotation that has been evaluated is printed in full, with the modules of its types."""
    items = list(public_callables())
    assert len(items) > 40
    for item in items:
        text = str(inspect.signature(item))
        assert len(text) < 700, item
        assert not any(path in text for path in ("numpy.", "qutip.core", "tdoct.", "abc.")), item


def test_target_may_be_left_out():
    options = {"max_iter": 0}
    results = [
        tdoct.optimize_td_target(0 * X, UP, TLIST, controls=X, **FLIP, options=options),
        tdoct.optimize_td_target(0 * X, UP, TLIST, None, X, **FLIP, options=options),
        tdoct.Problem(0 * X, UP, TLIST, controls=X, **FLIP).optimize(options=options),
    ]
    assert [result.J1 for result in results] == pytest.approx(3 * [np.sin(0.3) ** 2])


@pytest.mark.parametrize("entry", [tdoct.optimize_td_target, tdoct.Problem])
def test_controls_in_the_place_of_target_get_the_remedy(entry):
    with pytest.raises(ValueError, match=r"controls must have.*Without a target, give it by name"):
        entry(0 * X, UP, TLIST, X, **FLIP)

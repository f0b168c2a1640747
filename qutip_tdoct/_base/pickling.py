"""Problems may hold lambdas, which do not pickle."""

import pickle
from typing import Any


def is_picklable(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:  # A __reduce__ method may raise anything.
        return False
    return True

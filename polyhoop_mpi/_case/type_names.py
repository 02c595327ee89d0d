"""Cell types as a script names them."""

import numpy as np
from numpy.typing import ArrayLike

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.entry import suggestion
from polyhoop_mpi._errors import InputError


def type_indices(types: ArrayLike, case: Case, place: str) -> np.ndarray:
    """Types by name, or by their number as in frames."""
    names = [cell_type.name for cell_type in case.types]
    known: dict[object, int] = {name.casefold(): i for i, name in enumerate(names)}
    known |= {i: i for i in range(len(names))}
    given = np.asarray(types, object)
    indices = []
    for value in given.flat:
        key = value.casefold() if isinstance(value, str) else value
        if not isinstance(key, str | int | np.integer) or key not in known:
            shown = repr(str(value)) if isinstance(value, str) else value
            raise InputError(f"{place}: unknown type {shown}; {suggestion(str(value), names)}")
        indices.append(known[key])
    return np.array(indices, int).reshape(given.shape)

"""Products of large dense matrices on all cores. BLAS's own threads would make the last bits depend on their number."""

from typing import Literal

from bignet._jit import Floats, in_parallel

_TILE = 256


def multiply_in_tiles(
    a: Floats, b: Floats, out: Floats, form: Literal["full", "b_lower", "b_upper", "out_symmetric"] = "full"
) -> None:
    """out = a b, a few columns at a time. The `form` says which half of the work can be spared."""

    def fill(start: int) -> None:
        stop = start + _TILE
        if form == "out_symmetric":
            out[start:, start:stop] = a[start:] @ b[:, start:stop]
            out[start:stop, stop:] = out[stop:, start:stop].T
        else:
            used = slice(start if form == "b_lower" else 0, stop if form == "b_upper" else None)
            out[:, start:stop] = (b[used, start:stop].T @ a[:, used].T).T

    in_parallel(fill, range(0, b.shape[1], _TILE))

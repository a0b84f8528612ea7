"""How the inner loops are compiled.

Numba checks a cached kernel against its own file alone, though the kernels that it calls and the
constants that it reads are compiled into it. So the cache is keyed on all of their files.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: An unsigned index spares the test for a negative one, which blocks vector instructions.
ix = np.uint64

#: For an argument of another kernel, which a literal 0 would have compiled a second time.
ZERO: Any = np.int64(0)

#: Added to right-hand sides, so that decaying tails never reach the slow subnormal numbers.
TINY = 1e-250

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def contiguous(values: np.ndarray) -> np.ndarray:
    """Flat and writeable, as any other kind of array would compile a kernel again."""
    return np.require(values, requirements=["C", "W"]).reshape(-1)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, and cache on disk if there is anywhere to write."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
        # Numba has no public way to add to the key. Should this one go, nothing is cached.
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _fingerprint())
    except (RuntimeError, AttributeError, OSError):
        return numba.njit(**_OPTIONS)(function)
    return compiled


def inlined(function: Kernel) -> Kernel:
    """Compile into each kernel that calls it. It allocates nothing, so counts no references."""
    return numba.njit(
        **_OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    )(function)


def kernel_sources() -> list[Path]:
    """The files that define kernels, and those that they take CONSTANTS or a module from."""
    package = Path(__file__).parent
    texts = {path: path.read_bytes().decode(errors="replace") for path in package.rglob("*.py")}
    pending = [path for path, text in texts.items() if re.search("@(kernel|inlined)", text)]
    found = {package / "kernels.py"}
    while pending:
        found.add(path := pending.pop())
        for module, names in re.findall(r"from qvi([\w.]*) import (\([^)]*|.*)", texts[path]):
            origin = package.joinpath(*module.split("."))
            sources = [origin / f"{name}.py" for name in re.findall(r"\w+", names)]
            if re.search(r"\b[A-Z_][A-Z_\d]+\b", names):
                sources += [origin.with_suffix(".py"), origin / "__init__.py"]
            pending += [source for source in sources if source in texts and source not in found]
    return sorted(found)


@cache
def _fingerprint() -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in kernel_sources())).hexdigest()


@inlined
def larger(new: float, held: float) -> float:
    """For a running maximum. Without the zero it compiles to a masked store, which is slow."""
    return (new if new > held else held) + 0.0


# A minimum of floats does not compile to vector instructions, but one of integers does, and
# floats that are not negative are ordered like their bits. NaN comes after infinity.
@inlined
def to_bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


@inlined
def from_bits(bits: int) -> np.float64:
    return np.int64(bits).view(np.float64)

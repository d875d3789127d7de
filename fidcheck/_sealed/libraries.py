"""Which libraries only compute, so that a replay may call them as they are."""

from __future__ import annotations

import builtins
import functools
import inspect
import os
import re
import sys
import time
import types
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .._probing.reach import names_in
from .._probing.threads import is_installed
from .current import current
from .stand_in import StandIn

# Their objects are values, which are shared.
_OF_VALUES = "abc casadi datetime decimal fractions jax jaxlib numba pyproj re sgp4 sympy typing zoneinfo"
_WITH_STATE = """argparse array autograd base64 bisect calendar cmath collections colorsys configparser contextlib copy
copyreg cv2 dataclasses enum functools genericpath hashlib heapq itertools json math ntpath numbers numpy operator
pandas posixpath quaternion random scipy statistics string struct textwrap types"""
VALUES = frozenset(_OF_VALUES.split())
_PURE = VALUES | frozenset(_WITH_STATE.split())
# These are written in Python, but running them would only waste time.
_OUTLETS = frozenset({"fidcheck", "fidcheck_adapters", "loguru", "matplotlib", "rich", "tqdm"})
# What even a pure library has for files, screens and global settings.
_IMPURE = re.compile(
    r"save(z|z_compressed|txt|mat|_npz)?|(mm|hb_|im)?write\w*|dumps?|to_pickle|(open_)?memmap|netcdf_file|FortranFile"
    r"|\w*Writer|HDFStore|(re)?set_\w+|seterr\w*|setbufsize|set(?!Identity)[A-Z]\w*|options|config|debug|SystemRandom"
    r"|p?print|info|show\w*|plot\w*|imshow|\w+(Key|KeyEx|Window|Windows|Trackbar)|rand[nu]|randShuffle"
)
_IMPURE_BUILTINS = {"breakpoint", "exit", "help", "input", "open", "print", "quit"}
# Methods of arrays and data frames that write or draw. A double of the user's code has them under another name.
WRITERS = frozenset(
    "dump hist plot sample tofile to_clipboard to_csv to_excel to_feather to_hdf to_json to_parquet to_pickle to_sql"  # noqa: SIM905
    .split()
)  # fmt: skip
_READERS = re.compile(r"name|stem|suffix|parent|parts|with_\w+|joinpath|resolve|exists|is_\w+|stat|read_\w+")
_ALSO_PURE = (sys.exit, os.getenv, os.fspath, time.gmtime, time.localtime, time.mktime, time.strftime, time.strptime)

Kind = Literal["pure", "outlet", "users"]


def package_of(module: object) -> str:
    return str(module).partition(".")[0].lstrip("_")


@functools.lru_cache(maxsize=1024)
def kind_of(module: str | None) -> Kind:
    """Any package that is not known counts as the user's: its Python code is sealed like theirs."""
    package, path = package_of(module), getattr(sys.modules.get(module or ""), "__dict__", {}).get("__file__")
    if package in _OUTLETS:
        return "outlet"
    if isinstance(path, str) and not is_installed(path):
        return "users"
    return "pure" if package in _PURE else "outlet" if package in sys.stdlib_module_names else "users"


@functools.lru_cache(maxsize=1024)
def is_pure_class(cls: type) -> bool:
    if cls.__module__ == "builtins":
        # A compiled class of any package may claim that module.
        return any(cls is each for module in (builtins, types) for each in vars(module).values())
    return kind_of(cls.__module__) == "pure" and package_of(cls.__module__) != "cv2" and not is_impure(cls.__name__)


def is_impure(name: str) -> bool:
    return _IMPURE.fullmatch(name) is not None


def is_pure_function(function: Any) -> bool:
    """Of a compiled one. Some do not say where they are from, and are looked for."""
    name, module = str(getattr(function, "__name__", "")).rpartition(" ")[2], getattr(function, "__module__", None)
    if isinstance(function, np.ufunc):
        return name != "(vectorized)"
    if (owner := getattr(function, "__objclass__", None)) is not None:
        return is_pure_class(owner) and name not in WRITERS
    if vars(builtins).get(name) is function:
        return name not in _IMPURE_BUILTINS
    homes = (vars(sys.modules.get(each, types)) for each in ("cv2", "scipy.linalg.blas", "scipy.linalg.lapack"))
    is_known = kind_of(module) == "pure" or any(home.get(name) is function for home in homes)
    return (is_known and not is_impure(name)) or is_also_pure(function)


def is_also_pure(function: object) -> bool:
    return any(function is each for each in _ALSO_PURE)


@functools.lru_cache(maxsize=256)
def only_computes(jitted: Any) -> bool:
    """Whether a numba function, and those that it calls, neither print nor draw from numba's own generator."""
    seen, waiting = set(), [jitted.py_func]
    while waiting:
        seen.add(function := waiting.pop())
        for name in names_in(function.__code__):
            item = function.__globals__.get(name)
            if name in ("print", "random", "objmode") or type(item) is types.MethodType:
                return False
            if package_of(type(item).__module__) == "numba" and getattr(item, "py_func", function) not in seen:
                waiting.append(item.py_func)
    return True


def handed_out(item: Any, name: str) -> Any:
    """A pure library's own function, class or distribution, kept from the global generator and from the screen."""
    module = str(getattr(item, "__module__", ""))
    if module.startswith("numpy.random") and not isinstance(item, type) and name != "default_rng":
        return _from_the_global_generator(name)
    if not module.startswith("scipy"):
        return item
    if hasattr(item, "rvs") or (isinstance(item, type) and hasattr(item, "random")):
        return Guarded(item, _member_that_may_draw)
    return _quiet(item) if inspect.isfunction(item) else item


def _from_the_global_generator(name: str) -> Callable[..., Any]:
    def draw(*args: Any, **kwargs: Any) -> Any:
        seal = current.get()
        return getattr(_copy_of_global_generator(), name, StandIn(name, seal.questions))(*args, **kwargs)

    return draw


def _copy_of_global_generator() -> Any:
    return current.get().of(np.random.mtrand._rand, "numpy.random")  # noqa: SLF001 (it has no other name)


@functools.lru_cache(maxsize=256)
def _quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    silent = {name: 0 for name in ("disp", "verbose") if name in parameters}
    seed = next((name for name in ("rng", "seed", "random_state") if name in parameters), None)
    if not silent and seed is None:
        return function

    def call(*args: Any, **kwargs: Any) -> Any:
        given = set(list(parameters)[: len(args)])
        if seed is not None and seed not in given and not _has_a_seed(kwargs):
            kwargs[seed] = _copy_of_global_generator()
        return function(*args, **{**kwargs, **dict.fromkeys(silent.keys() - given, 0)})

    return call


def _has_a_seed(kwargs: dict[str, Any]) -> bool:
    return any(kwargs.get(name) is not None for name in ("rng", "seed", "random_state"))


def _member_that_may_draw(real: Any, name: str) -> Any:
    member = getattr(real, name)
    if name not in ("rvs", "random"):
        return member

    def draw(*args: Any, **kwargs: Any) -> Any:
        own = getattr(real, "random_state", None)
        generator = _copy_of_global_generator() if own is None else current.get().of(own, "random_state")
        return member(*args, **(kwargs if _has_a_seed(kwargs) else {**kwargs, "random_state": generator}))

    return draw


def path(real: Any) -> Guarded:
    """A path, or its class, through which files can only be read."""
    return Guarded(real, _member_of_path)


def _member_of_path(real: Any, name: str) -> Any:
    if not _READERS.fullmatch(name):
        return StandIn(f"{type(real).__name__}.{name.strip()}", current.get().questions)
    member = getattr(real, name)
    return path(member) if callable(member) or isinstance(member, os.PathLike) else member


class Guarded:
    """A library's object or class, whose members go through a ``guard``, as do those of what it makes."""

    def __init__(self, real: Any, guard: Callable[[Any, str], Any]) -> None:
        self._real, self._guard = real, guard

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._guard(self._real, name.strip())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        made = self._real(*args, **kwargs)
        return Guarded(made, self._guard) if hasattr(made, "rvs") or isinstance(made, os.PathLike) else made

    def __instancecheck__(self, item: object) -> bool:
        return isinstance(item._real if type(item) is Guarded else item, self._real)  # noqa: SLF001 (its own)

    def __truediv__(self, part: Any) -> Guarded:
        return Guarded(self._real / part, self._guard)

    def __fspath__(self) -> str:
        return str(self._real)

    __str__ = __fspath__

    def __deepcopy__(self, memo: object) -> Guarded:
        return self

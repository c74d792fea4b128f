"""A hash of a user's Python function, by which a checkpoint tells that it has changed.

Trying the function on some samples would not do: two thresholds may differ on one in a million.
"""

import functools
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprint(function: object, name: str) -> str:
    """Hash a function's code and all that it can read: defaults, closures, globals and helpers.

    What an installed library defines counts by its name. Files that it reads do not count.
    """
    try:
        described = _Walk().whole(function)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"a checkpoint cannot tell whether {name} has changed, since it reads an object that "
            f"has no plain value ({error}). Let it read only the numbers and arrays that it needs"
        ) from None
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


class _Walk:
    """Turns Python objects into nested lists that are the same in every process."""

    def __init__(self) -> None:
        self._open: list[int] = []  # the objects that enclose the present one
        self._names: set[str] = set()  # the globals and attributes that any function met names

    def whole(self, part: object) -> object:
        """Walk until no new name turns up, since one function may read a module for another."""
        while True:
            known = len(self._names)
            described = self.of(part)
            if len(self._names) == known:
                return described

    def of(self, part: object) -> object:
        if isinstance(part, int | float | complex | str | bytes | None):
            return repr(part)
        if id(part) in self._open:  # such as a function that calls itself
            return ["again", self._open.index(id(part))]
        self._open.append(id(part))
        described = self._compound(part)
        self._open.pop()
        return described

    def _compound(self, part: object) -> object:
        match part:
            case tuple() | list():
                return [self.of(item) for item in part]
            case np.ndarray() if not part.dtype.hasobject:
                return [part.dtype.str, part.shape, hashlib.sha256(part.tobytes()).hexdigest()]
            case set() | frozenset():  # whose order differs between processes
                return sorted(repr(self.of(item)) for item in part)
            case Mapping():
                return [[self.of(key), self.of(item)] for key, item in part.items()]
            case CodeType():
                return [part.co_code, part.co_names, self.of(part.co_consts)]
            case ModuleType():
                installed = _is_installed(part.__name__)
                return [part.__name__, installed or self._named(vars(part), self._names)]
            case FunctionType():
                return self._function(part)
            case MethodType():
                return self.of([part.__func__, part.__self__])
            case property():
                return self.of(part.fget)
            case staticmethod() | classmethod():
                return self.of(part.__func__)
            case functools.cached_property():
                return self.of(part.func)
            case type():
                return self._class(part)
            case np.ufunc() if not part.__name__.endswith("(vectorized)"):  # which wraps Python
                return part.__name__
        # Anything else is what pickle would rebuild it from: a name, or a recipe.
        recipe = part.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe, self.of(getattr(part, "__wrapped__", None))]
        return [self.of(list(item) if isinstance(item, Iterator) else item) for item in recipe]

    def _function(self, function: FunctionType) -> object:
        code = function.__code__
        # A wrapper takes its module from what it wraps, and either of them may be the user's.
        library_code = _is_installed(function.__globals__.get("__name__"))
        has_own_name = "<" not in function.__qualname__  # as lambdas and inner functions have not
        if has_own_name and library_code and _is_installed(function.__module__):
            return [function.__module__, function.__qualname__]
        names = set() if library_code else _names_in(code)
        self._names |= names
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        own = [code, function.__defaults__, function.__kwdefaults__, closure, vars(function)]
        return [self.of(own), self._named(function.__globals__, names)]

    def _class(self, kind: type) -> object:
        if _is_installed(kind.__module__):
            return kind.__qualname__
        members = {
            name: member
            for name, member in vars(kind).items()
            # Python keeps its own books under such names, beside special methods like __call__.
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc"))
        }
        members.pop("__repr__", None)  # a dataclass's is not the user's, and gives no number
        return self.of([members, kind.__bases__])

    def _named(self, namespace: Mapping[str, object], names: set[str]) -> object:
        """Return the entries of these names."""
        return [[name, self.of(namespace[name])] for name in sorted(names) if name in namespace]


def _names_in(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _is_installed(module: object) -> bool:
    """Tell whether a module of this name is Python's, sewave's or a library's."""
    if not isinstance(module, str) or module == "__main__":
        return False
    if module.partition(".")[0] in ("sewave", *sys.builtin_module_names):
        return True
    return (getattr(sys.modules.get(module), "__file__", None) or "").startswith(_INSTALLED)

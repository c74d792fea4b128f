"""A result as one HDF5 file: a JSON tree, and a dataset for each array in it.

docs/long-runs.md gives the format. Nothing in it is pickled, and every part has a checksum.
"""

import dataclasses
import functools
import inspect
import json
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sewave._base.parallel import together
from sewave._base.versions import versions
from sewave._mesh.spaces import new_function
from sewave._results import fields

FORMAT, FORMAT_VERSION = "sewave result", 2
_FORMATS = (1, 2)  # the second adds fields, which the first leaves at their defaults
Kind = TypeVar("Kind", bound=type)
_KINDS: dict[str, type] = {}


def storable(kind: Kind) -> Kind:
    """Let files hold a dataclass or a NamedTuple. Its name and fields become part of the format."""
    _KINDS.setdefault(kind.__name__, kind)
    return kind


for _kind in (fields.Element, fields.Nodes, fields.Geometry):
    storable(_kind)


class Packed:
    """A value as a tree and arrays. Collective on the ranks of any mesh in it.

    Attributes:
        meshes: Those meshes. The first rank of a spread one alone has the arrays whole.
    """

    def __init__(self, value: object) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.meshes: list[Mesh] = []
        self._spaces: list[fem.FunctionSpace] = []
        self._tree: dict[str, Any] = {"meshes": [], "spaces": []}
        self._tree["result"] = self._pack(value, "result")

    def write(self, stream: BinaryIO) -> None:
        import h5py  # loads a second HDF5 library, so only when needed

        text = json.dumps(self._tree).encode()
        with h5py.File(stream, "w", libver=("v110", "v110")) as file:  # with checked metadata
            file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
            file.attrs.update(versions=np.bytes_(json.dumps(versions())), crc32=zlib.crc32(text))
            file["tree"] = np.frombuffer(text, dtype=np.uint8)
            for path, array in self.arrays.items():
                file[path] = array

    def _pack(self, value: object, path: str) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            self.arrays[path] = value
            return {"array": path, "crc32": _checksum(value)}
        if isinstance(value, fem.Function):
            values = self._pack(fields.values_of(value), path)
            return {
                "function": value.name,
                "space": self._space(value.function_space),
                "values": values,
            }
        if _KINDS.get(type(value).__name__) is type(value):
            parts = {
                name: self._pack(part, f"{path}/{name}") for name, part in _parts(value).items()
            }
            return {"kind": type(value).__name__, "fields": parts}
        if isinstance(value, list | tuple):
            items = [self._pack(item, f"{path}/{k}") for k, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping):
            pairs = [
                [self._pack(key, path), self._pack(item, f"{path}/{k}-{quote(str(key), safe='')}")]
                for k, (key, item) in enumerate(value.items())
            ]
            return {"dict": pairs}
        if isinstance(value, functools.partial):  # made on request, with its space as an argument
            return {"made": self._pack(value(), path)}
        raise TypeError(f"cannot save {path}, a {type(value).__name__}")

    def _space(self, space: fem.FunctionSpace) -> int:
        if not any(known is space for known in self._spaces):
            if not any(known is space.mesh for known in self.meshes):
                geometry = self._pack(fields.geometry_of(space.mesh), f"meshes/{len(self.meshes)}")
                self._tree["meshes"].append(geometry)
                self.meshes.append(space.mesh)
            nodes = self._pack(fields.nodes_of(space), f"spaces/{len(self._spaces)}")
            self._tree["spaces"].append({"mesh": self.meshes.index(space.mesh), "nodes": nodes})
            self._spaces.append(space)
        return next(k for k, known in enumerate(self._spaces) if known is space)


def meshes_in(value: object) -> list[Mesh]:
    """Return the mesh of each field in a value, without making any. Not collective."""
    if isinstance(value, fem.Function | fem.FunctionSpace):
        return [getattr(value, "function_space", value).mesh]
    if isinstance(value, functools.partial):
        value = value.args
    elif isinstance(value, Mapping):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        value = list(_parts(value).values())
    return (
        [mesh for part in value for mesh in meshes_in(part)]
        if isinstance(value, list | tuple)
        else []
    )


def unpack(stream: BinaryIO, comm: MPI.Comm, name: str) -> Any:
    """Return the value in a file that every rank of `comm` has opened."""
    with together(comm):
        tree, arrays = _read(stream, name)

    @functools.cache
    def mesh(number: int) -> Mesh:
        return fields.mesh_from(build(tree["meshes"][number]), comm)

    def build(node: Any) -> Any:
        match node:
            case list():
                return [build(item) for item in node]
            case {"array": path}:
                return arrays[path]
            case {"tuple": items}:
                return tuple(build(items))
            case {"dict": pairs}:
                return {build(key): build(item) for key, item in pairs}
            case {"made": part}:
                return functools.partial(_copies, build(part))
            case {"kind": kind, "fields": parts}:
                if kind not in _KINDS:
                    raise ValueError(f"{name} holds a {kind}, which is unknown: upgrade sewave")
                if later := sorted(set(parts) - set(inspect.signature(_KINDS[kind]).parameters)):
                    raise ValueError(f"{name} holds a {kind} with {later}: upgrade sewave")
                return _KINDS[kind](**{field: build(part) for field, part in parts.items()})
            case {"function": label, "space": number, "values": values}:
                space = tree["spaces"][number]
                on = mesh(space["mesh"])
                return fields.function_from(on, build(space["nodes"]), build(values), label)
        return node

    try:
        return build(tree["result"])
    finally:
        mesh.cache_clear()  # these closures form a cycle, which must not hold the mesh
        arrays.clear()


def _read(stream: BinaryIO, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    import h5py

    arrays: dict[str, np.ndarray] = {}

    def fetch(node: dict[str, Any]) -> dict[str, Any]:
        if "array" in node:
            arrays[node["array"]] = array = np.asarray(file[node["array"]][()])
            if _checksum(array) != node["crc32"]:
                raise OSError(f"{node['array']} fails its checksum")
        return node

    try:
        with h5py.File(stream, "r") as file:
            kind, version = file.attrs.get("format"), file.attrs.get("format_version")
            if kind == FORMAT.encode() and version in _FORMATS:
                if zlib.crc32(text := file["tree"][()].tobytes()) != file.attrs["crc32"]:
                    raise OSError("its tree fails its checksum")
                return json.loads(text, object_hook=fetch), arrays
    except (OSError, KeyError, RuntimeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is damaged, truncated or no HDF5 file: {error}") from None
    if kind != FORMAT.encode():
        raise ValueError(f"{name} is an HDF5 file, but no result that sewave saved")
    raise ValueError(
        f"{name} has result format {version}, but this sewave reads formats up to "
        f"{FORMAT_VERSION}: upgrade sewave"
    )


def _parts(value: Any) -> dict[str, object]:
    if dataclasses.is_dataclass(value):
        return {
            each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.init
        }
    return value._asdict()


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array))


def _copies(functions: Any) -> Any:
    """Return a NamedTuple's Functions anew, since the caller may change them."""
    copies = [new_function(function.function_space, function.name) for function in functions]
    for copy, function in zip(copies, functions, strict=True):
        copy.x.array[:] = function.x.array
    return type(functions)(*copies)

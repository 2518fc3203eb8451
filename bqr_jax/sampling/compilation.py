"""Compile a function once for each shape of its arguments, and keep the result between runs.

JAX's own cache is searched by a program's text, so every run would still trace and lower it, and it
is switched on for the whole process. Here a program is found by the function's name, its static
arguments and the shapes of the rest, under a digest of the source and libraries that made it.
"""

import hashlib
import io
import logging
import os
import pickle
import platform
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial, update_wrapper
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from bqr_jax.sampling import devices
from bqr_jax.sampling.store import Store

_LIBRARIES = ("blackjax", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
# A program that names a function or class from anywhere else is not kept, since no digest would
# notice when that changed.
_DIGESTED = {"bqr_jax", "builtins", *_LIBRARIES}


def program(static: int = 0) -> Callable[[Callable], Callable]:
    """As `jax.jit`, for positional arguments of which the first `static` are hashed."""
    return partial(Program, static=static)


def shape_of(arguments: Any) -> Hashable:
    """A value that is equal for any arguments that can share a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


class Program:
    """A function with its compiled forms. Threads that need the same one compile it once."""

    def __init__(self, function: Callable, static: int) -> None:
        update_wrapper(self, function)
        self._name, self._static = f"{function.__module__}.{function.__name__}", static
        self._jitted = jax.jit(function, static_argnums=range(static))
        self._compiled: dict[Hashable, Callable] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        static, arrays = arguments[: self._static], arguments[self._static :]
        is_traced = any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(arrays))
        if is_traced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._jitted(*arguments)
        device, precision = devices.current()[0], jax.dtypes.canonicalize_dtype(float)
        key = device, precision, static, shape_of(arrays)
        if (compiled := self._compiled.get(key)) is None:
            with self._locks.setdefault(key, threading.Lock()):
                compiled = self._compiled.get(key) or self._load_or_compile(key, arguments)
                self._compiled[key] = compiled
        return compiled(*arrays)

    def __reduce__(self) -> str:
        return self._name.rpartition(".")[2]

    def _load_or_compile(self, key: tuple, arguments: tuple) -> Callable:
        device, store, name = key[0], None, ""
        with _optional("find a folder for", self._name):
            name = _digest(self._name, key[1:], _environment(device))
            store = Store.chosen() if _BUILD else None
        with _optional("load", self._name):
            if store and (kept := store.read(name)):
                return _load(kept, device)
        compiled = self._jitted.lower(*arguments).compile()
        with _optional("keep", self._name):
            if store:
                store.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled


@contextmanager
def _optional(action: str, name: str) -> Iterator[None]:
    """Keeping code only saves time, so no failure in it may cost the user a fit."""
    try:
        yield
    except Exception as error:
        logging.getLogger("bqr_jax").info("Cannot %s the code of %s: %r", action, name, error)


def _load(kept: bytes, device: Any) -> Callable:
    if b"lapack_" in kept:
        # JAX links LAPACK when it first lowers a call to it. Without that, the code would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    code, inputs, outputs = pickle.loads(kept)
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


def _digest(*parts: Any) -> str:
    """Functions and classes count by name, and anything that has no stable name is an error."""

    class Namer(pickle.Pickler):
        def persistent_id(self, value: Any) -> None:
            if isinstance(value, type | FunctionType) and (
                value.__module__.partition(".")[0] not in _DIGESTED or "<" in value.__qualname__
            ):
                raise pickle.PicklingError(f"{value} is not part of the package")

    namer = Namer(text := io.BytesIO())
    # Otherwise the text would depend on which equal strings happen to be one object.
    namer.fast = True
    namer.dump(parts)
    return hashlib.sha256(text.getvalue()).hexdigest()


def _environment(device: Any) -> tuple:
    """All else that decides what the compiler makes."""
    settings = {k: str(v) for k, v in jax.config.values.items() if not _is_cosmetic(k)}
    hardware = device.id, device.device_kind, device.client.platform_version, _processor(), _cores()
    return _BUILD, sorted(settings.items()), hardware, os.environ.get("XLA_FLAGS")


def _is_cosmetic(setting: str) -> bool:
    return bool(re.search(r"_(default_device|log|logging|cache|tracebacks?)(_|$)", setting))


def _cores() -> int | None:
    """XLA divides a program's work among those that the process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@cache
def _processor() -> str:
    """Its instruction sets, since one home folder may serve the unlike machines of a cluster."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.machine()} {platform.node()}"


def _build() -> list[str] | None:
    """The package's source and the libraries' versions, or None where they cannot be read."""
    with _optional("identify", "bqr_jax"):
        files = sorted(Path(__file__).resolve(strict=True).parents[1].rglob("[!.]*.py"))
        source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
        versions = [platform.python_version(), *map(metadata.version, _LIBRARIES)]
        return [source, *versions, os.environ.get("XLA_FLAGS", "")] if files else None
    return None


# Read on import, so that it describes the code that is running even if the files change later.
_BUILD = _build()

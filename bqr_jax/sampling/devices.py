"""The hardware that a fit runs on. The choice holds in one block of one thread."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax

from bqr_jax.errors import InputError, unknown

Devices: TypeAlias = tuple[Any, ...]

_NAMES = ("auto", "cpu", "gpu")
_chosen: ContextVar[Devices] = ContextVar("devices", default=())


def resolve(device: Any) -> Devices:
    """The devices that a `device=` argument stands for."""
    if isinstance(device, str):
        return _named(check_name(device))
    given = tuple(device) if isinstance(device, Sequence) else (device,)
    if not given or not all(isinstance(each, jax.Device) for each in given):
        raise InputError(
            f'`device` must be "auto", "cpu", "gpu" or some of jax.devices(), not {device!r}.'
        )
    if len({each.platform for each in given}) > 1:
        raise InputError("`device` mixes kinds of hardware. Give devices of one kind.")
    return tuple(dict.fromkeys(given))


def check_name(device: Any) -> str:
    """Another machine can be told only the kind of device to use."""
    if device not in _NAMES:
        raise unknown("device", device, _NAMES)
    return device


def _named(name: str) -> Devices:
    if name == "auto":
        preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
        is_one = isinstance(preferred, jax.Device)
        return (preferred,) if is_one else tuple(jax.local_devices(backend=preferred))
    try:
        return tuple(jax.local_devices(backend=name))
    except RuntimeError as error:
        fix = 'Install "bqr-jax[cuda]" and a driver' if name == "gpu" else "Unset JAX_PLATFORMS"
        raise InputError(f"JAX finds no {name.upper()}. {fix}, or leave `device` out.") from error


@contextmanager
def using(devices: Devices) -> Iterator[None]:
    """Spread chains over these devices, and do all else on the first."""
    token = _chosen.set(devices)
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


def current() -> Devices:
    return _chosen.get() or _named("auto")


def is_cpu() -> bool:
    return current()[0].platform == "cpu"


def cores() -> int:
    """Those that this process may use, which a scheduler may have made fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

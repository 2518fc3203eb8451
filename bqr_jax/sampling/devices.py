"""The hardware that a fit runs on. The choice holds in one block of one thread."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax

from bqr_jax.errors import InputError, unknown

Devices: TypeAlias = tuple[Any, ...]

_NAMES = ("auto", "cpu", "gpu")
_WITH_FLOAT64 = ("cpu", "gpu")
_chosen: ContextVar[Devices] = ContextVar("devices", default=())


def resolve(device: Any, suits_gpu: bool = False) -> Devices:
    """The devices that a `device=` argument stands for."""
    if isinstance(device, str):
        return _automatic(suits_gpu) if check_name(device) == "auto" else _named(device)
    given = tuple(device) if isinstance(device, Sequence) else (device,)
    if not given or not all(isinstance(each, jax.Device) for each in given):
        raise InputError(
            f'`device` must be "auto", "cpu", "gpu" or some of jax.devices(), not {device!r}.'
        )
    if len({each.platform for each in given}) > 1:
        raise InputError("`device` mixes kinds of hardware. Give devices of one kind.")
    if given[0].platform not in _WITH_FLOAT64:
        raise InputError(
            f"Sampling needs float64, which a {given[0].platform} device lacks. Give "
            'device="cpu", or leave it out.'
        )
    return tuple(dict.fromkeys(given))


def check_name(device: Any) -> str:
    """Another machine can be told only the kind of device to use."""
    if device not in _NAMES:
        raise unknown("device", device, _NAMES)
    return device


def _automatic(suits_gpu: bool = False) -> Devices:
    """A default that the user gave JAX, or the GPUs if the work suits them, or the CPU."""
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if getattr(preferred, "platform", None) in _WITH_FLOAT64:
        return (preferred,)
    kinds = ["gpu", "cpu"] if suits_gpu or preferred == "gpu" else ["cpu", "gpu"]
    for kind in kinds if preferred != "cpu" else []:
        with suppress(InputError):
            return _named(kind)
    return _named("cpu")


def _named(name: str) -> Devices:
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
    """The devices of the enclosing `using` block, or else those that "auto" stands for."""
    return _chosen.get() or _automatic()


def host() -> Devices:
    """The CPU, for work that is too narrow for a GPU, unless JAX was told to do without it."""
    with suppress(InputError):
        return current() if is_cpu() else _named("cpu")[:1]
    return current()


def is_cpu() -> bool:
    return current()[0].platform == "cpu"

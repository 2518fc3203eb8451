"""The `predict` command, from a saved fit, stack or batch."""

import argparse
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bqr_jax as bqr
from bqr_jax.cli import inputs, output
from bqr_jax.cli.reading import wanted
from bqr_jax.data.design import complete, gaps, select
from bqr_jax.errors import DataWarning, InputError, collected, listing, warn
from bqr_jax.results.arguments import probability
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack
from bqr_jax.storage.fits import Fits
from bqr_jax.storage.folder import Folder

# The flags that only predictions of quantiles take, and their values when left out.
_OF_QUANTILES = {
    "quantiles": None, "level": 0.95, "interval": "auto", "rearrange": True, "given": None,
    "response": None, "groups": True,
}  # fmt: skip


def predict(options: argparse.Namespace) -> None:
    output.check_paths([options.fit, options.file], [options.out])
    ask, saved = _question(options), bqr.load(options.fit)
    if isinstance(saved, Fits):
        return output.deliver(_from_batch(saved, ask, options), options.out)
    source = saved if isinstance(saved, Stack) else Fit.of(saved)
    if isinstance(source, Stack):
        fits = list(source.members.values())
        for name, fit in source.used.items():
            inputs.recall(inputs.warnings_of(fit), repr(name))
    else:
        fits = [source]
        inputs.recall(inputs.warnings_of(source))
    data = inputs.table(options, *(_wanted(fit, options) for fit in fits))
    output.deliver(ask(source, data), options.out)


def _question(options: argparse.Namespace) -> Callable[..., Any]:
    given = {name: vars(options)[name] for name in _OF_QUANTILES}
    if options.prediction_interval is None:
        probability(options.level, "--level")
        return partial(bqr.predict, scale=options.scale, **given)
    if extra := [name for name, value in given.items() if value != _OF_QUANTILES[name]]:
        flag = f"no-{extra[0]}" if extra[0] in ("groups", "rearrange") else extra[0]
        raise InputError(f"--{flag} does not apply with --prediction-interval. Leave one out.")
    level = probability(options.prediction_interval, "--prediction-interval")
    return partial(bqr.prediction_interval, level=level, scale=options.scale)


def _wanted(fit: Fit, options: argparse.Namespace) -> wanted.Wanted:
    with_limits = fit.is_cut_off(options.response)
    return wanted.to_predict(
        fit.design, with_limits=with_limits, given=options.given, groups=options.groups
    )


def _from_batch(fits: Fits, ask: Callable[..., Any], options: argparse.Namespace) -> pd.DataFrame:
    """Each row from its own group's fit, and for every response. A group that fails is left out."""
    if not fits:
        raise InputError(f"No group in {options.fit} has been fitted. Run the batch again.")
    folder = Folder.open(Path(options.fit).expanduser())
    keys, template = folder.keys.to_frame(index=False), folder.inputs["formula"]
    has_responses = template.lstrip().startswith("~") or "{}" in template.partition("~")[0]
    labels = keys.iloc[:, :-1] if has_responses else keys
    kinds: dict[str, wanted.Kind] = {
        name: "text" if pd.api.types.infer_dtype(values) == "string" else "any"
        for name, values in labels.items()
    }
    first = Fit.of(fits[next(iter(fits))])
    data = inputs.table(options, lambda _: kinds, _wanted(first, options))

    parts, reasons = {}, []
    for key, rows in _members(folder.keys, list(labels), data):
        try:
            if key not in fits:
                raise InputError(fits.failures.get(key, "It is not fitted yet."))
            with collected() as messages:
                parts[key] = ask(fits[key], rows)
        except InputError as error:
            reasons.append(f"{key!r} has no predictions: {error}")
            continue
        inputs.recall(fits.warnings.get(key, ()), repr(key))
        for message in messages:
            output.say(f"warning: in {key!r}: {message}")
    if not parts:
        raise InputError(reasons[0])
    for reason in reasons:
        output.say(f"warning: {reason}")
    one = next(iter(parts.values()))
    names = [f"{x}_" if x in (*one.index.names, *one.columns) else x for x in folder.keys.names]
    table = pd.concat(parts, names=names).rename_axis(columns=one.columns.name)
    row = len(names)
    table = table.reorder_levels([row, *range(row), *range(row + 1, table.index.nlevels)])
    return table.iloc[table.index.get_level_values(0).argsort(kind="stable")]


def _members(
    keys: pd.Index, by: list[str], data: pd.DataFrame
) -> Iterator[tuple[Hashable, pd.DataFrame]]:
    """Each of the batch's keys that has rows in `data`, with those rows."""
    groups = {(): data}
    if by:
        data = data[complete(gaps(select(data, by), by), data)]
        groups = dict(iter(data.groupby(by, observed=True, sort=False)))
    labels = {key: (key if isinstance(key, tuple) else (key,))[: len(by)] for key in keys.tolist()}
    known = set(labels.values())
    if strange := [label for label in groups if label not in known]:
        count = sum(len(groups[label]) for label in strange)
        words = f"The batch has no group {listing(map(_plain, strange))}"
        if len(strange) == len(groups):
            choices = listing(dict.fromkeys(map(_plain, labels.values())))
            raise InputError(f"{words}. Choose from {choices}.")
        warn(f"{words}, so {count} of {len(data)} rows are left out.", DataWarning)
    return ((key, groups[label]) for key, label in labels.items() if label in groups)


def _plain(label: tuple[Any, ...]) -> str:
    return ", ".join(map(str, label))

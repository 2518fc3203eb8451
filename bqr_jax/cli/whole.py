"""The commands that read a whole distribution: `zscores`, `tail-mean` and `compare`."""

import argparse

import pandas as pd

import bqr_jax as bqr
from bqr_jax.cli import inputs, output
from bqr_jax.cli.reading import wanted
from bqr_jax.results.record import Fit
from bqr_jax.results.stacking import Stack, used_fits


def zscores(options: argparse.Namespace) -> None:
    output.check_paths([options.fit, options.file], [options.out])
    source = inputs.fit_or_stack(options.fit, "zscores")
    table = bqr.zscores(source, _with_responses(options, [source]), level=options.level)
    output.deliver(table, options.out)


def tail_mean(options: argparse.Namespace) -> None:
    output.check_paths([options.fit, options.file], [options.out])
    source = inputs.fit_or_stack(options.fit, "tail-mean")
    needed = (wanted.to_predict(x.design, with_limits=x.is_cut_off()) for x in used_fits(source))
    given = {name: vars(options)[name] for name in ("quantiles", "level", "scale")}
    output.deliver(bqr.tail_mean(source, inputs.table(options, *needed), **given), options.out)


def compare(options: argparse.Namespace) -> None:
    output.check_paths([*options.fits, options.file], [options.out])
    load = inputs.fit_or_stack if options.file else inputs.one_fit
    names = inputs.short_names(options.fits)
    sources = {name: load(path, "compare") for name, path in zip(names, options.fits, strict=True)}
    data = _with_responses(options, list(sources.values()))
    output.deliver(bqr.compare(sources, data=data, quantiles=options.quantiles), options.out)


def _with_responses(options: argparse.Namespace, sources: list[Fit | Stack]) -> pd.DataFrame | None:
    if not options.file:
        return None
    designs = [fit.design for source in sources for fit in used_fits(source)]
    return inputs.table(options, *(wanted.to_average(x, with_response=True) for x in designs))

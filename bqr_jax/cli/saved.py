"""The commands that ask more of saved fits: effects, gaps, tests, stacks and reports."""

import argparse
from functools import partial

import bqr_jax as bqr
from bqr_jax.cli import inputs, output
from bqr_jax.cli.reading import wanted
from bqr_jax.errors import InputError
from bqr_jax.results.stacking import Stack


def effects(options: argparse.Namespace) -> None:
    output.check_paths([options.fit, options.file], [options.out])
    fit, data = inputs.one_fit(options.fit, "effects"), None
    if options.file:
        needed = wanted.to_average(fit.design, with_limits=fit.is_cut_off())
        data = inputs.table(options, lambda _: dict.fromkeys(options.by, "codes"), needed)
    elif absent := [name for name in options.by if name not in fit.design.frame]:
        raise InputError(
            f"The fit holds only the columns of its formula, and {absent[0]!r} is not one. Give a "
            "table that has it with --data."
        )
    given = {name: vars(options)[name] for name in ("kind", "by", "quantiles", "level", "scale")}
    output.deliver(bqr.effects(fit, options.column, data=data, **given), options.out)


def decompose(options: argparse.Namespace) -> None:
    output.check_paths([options.fit, options.file], [options.out])
    fit = inputs.one_fit(options.fit, "decompose")
    needed = wanted.to_average(fit.design, with_limits=fit.is_cut_off())
    data = inputs.table(options, needed) if options.file else None
    given = {name: vars(options)[name] for name in ("quantiles", "level", "scale")}
    output.deliver(bqr.decompose(fit, options.column, data=data, **given), options.out)


def hypothesis(options: argparse.Namespace) -> None:
    output.check_paths([options.fit], [options.out])
    fit = inputs.one_fit(options.fit, "hypothesis")
    output.deliver(bqr.hypothesis(fit, options.terms or None, across=options.across), options.out)


def stack(options: argparse.Namespace) -> None:
    output.check_paths(options.fits, [options.out])
    names = inputs.short_names(options.fits)
    fits = {x: inputs.one_fit(path, "stack") for x, path in zip(names, options.fits, strict=True)}
    blend = bqr.stack(fits)
    output.deliver(blend.weights.to_frame(), None, (options.out, partial(bqr.save, blend)))


def report(options: argparse.Namespace) -> None:
    output.check_paths([options.fit], [options.page])
    if isinstance(saved := bqr.load(options.fit), Stack):
        raise InputError(
            f"{options.fit} is a stack, which only predicts. Report on one of its fits."
        )
    given = {name: vars(options)[name] for name in ("quantiles", "level", "interval", "scale")}
    bqr.report(saved, options.page, **given)
    output.say(f"Report: {options.page}")

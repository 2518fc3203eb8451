"""The command that checks a device against the CPU."""

import argparse

from bqr_jax.cli.output import say

_ROW = "{:<12}{:>7}{:>9}{:>9}{:>11}{:>10}{:>16}{:>8}{:>9}"
_HEADING = "model groups rows CPU(s) device(s) speed-up distance/limit agrees repeats"


def check_device(options: argparse.Namespace) -> None:
    """Print a row as each case finishes. The status is 1 if any posterior differs."""
    from joblib import cpu_count

    from bqr_jax.batch.device_check import compare
    from bqr_jax.sampling import devices

    names = ", ".join(each.device_kind for each in devices.resolve(options.device))
    say(f"Comparing {names} with {cpu_count()} CPU cores. This takes some minutes.")
    print(_ROW.format(*_HEADING.split()), flush=True)
    differing = []
    for found in compare(options.device):
        case, cpu, device, distance, allowed, repeats = found
        times = f"{cpu:.1f}", f"{device:.1f}", f"{cpu / device:.2f}"
        answers = ("yes" if each else "no" for each in (found.agrees, repeats))
        cells = *times, f"{distance:.1f}/{allowed:.1f}", *answers
        print(_ROW.format(case.model, case.groups, case.rows, *cells), flush=True)
        differing += [] if found.agrees else [case.model]
    if differing:
        say(f"error: {', '.join(differing)} differed from the CPU. Fit with --device cpu.")
        raise SystemExit(1)

"""From a formula and a table to a fit for each group or response."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import pandas as pd

from bqr_jax.batch import planning
from bqr_jax.batch.job import Job
from bqr_jax.batch.workers import Local
from bqr_jax.data import splitting
from bqr_jax.data.design import RowOptions
from bqr_jax.errors import InputError
from bqr_jax.fitting import settings_of
from bqr_jax.models import registry
from bqr_jax.results import arguments, sizes
from bqr_jax.sampling.progress import Progress
from bqr_jax.storage.fits import Fits, warn_of
from bqr_jax.storage.folder import Folder

_MOST_IN_GPU_CHUNK = 4096


def fit_many(
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    responses: Sequence[str] | None = None,
    quantiles: float | Sequence[float] = 0.5,
    model: Any = "laplace",
    weights: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    time: Any = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    progress: bool | Literal["auto"] = "auto",
    device: Any = "auto",
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    memory: float = 1.0,
    summary_only: bool = False,
) -> Fits:
    """Fit one model separately to each group of rows, or to each of many responses.

    Each posterior is the one that `fit` gives on those rows alone, and its draws do not depend on
    which other groups are present. Arguments that are not listed here are as in `fit`.

    Parameters
    ----------
    by
        The column, or columns, whose values name the groups.
    responses
        Columns that take the formula's left side in turn. Write `"~ x"`, or mark their place with
        `{}`, as in `"censored({}, left=0) ~ x"`. With `by` too, each group has a fit of each.
    client
        A `dask.distributed.Client`, whose workers then do the fitting.
    out
        A folder that keeps each chunk as it finishes. The same call resumes there, `load` opens
        it, and draws are read from it only when they are asked for.
    memory
        Gigabytes for the chunks under way, which on a cluster is for each one.
    summary_only
        Keep each group's default summary and warnings, and none of its draws.

    Returns
    -------
    A mapping from group to InferenceData, with a joint `summary()`. Its `failures` give the reason
    for each group that could not be fitted, and its `warnings` the warnings of the others.

    Raises
    ------
    InputError
        If no group can be fitted, or `out` holds a batch of other data or options.
    """
    levels, options = arguments.quantiles(quantiles), registry.options_of(model)
    kind = registry.model_of(options)
    settings = settings_of(kind, chains, draws, warmup, seed, progress)
    job = Job(options, levels, settings, summary_only)
    if not isinstance(summary_only, bool):
        raise InputError(f"`summary_only` must be True or False, not {summary_only!r}.")
    if not isinstance(memory, Real) or not 0 < memory < 1e5:
        raise InputError(f"`memory` must be a number of gigabytes, such as 0.5, not {memory!r}.")
    per_row = RowOptions(weights, cluster, sampling_weights, time)
    keys, split = splitting.split(formula, data, by, responses, per_row)
    size = planning.Size.of(job, split)
    workers = _workers(client, device, planning.suits_gpu(job, split.members, size))

    folder, outcomes = None, []
    if out is not None:
        folder = Folder.begin(out, _inputs(job, keys, split), keys, any_seed=seed is None)
        job = replace(job, settings=replace(job.settings, seed=folder.inputs["seed"]))
        outcomes = folder.finished()
    elif not summary_only:
        fix = "Give `out`, a folder to keep them in, or `summary_only=True`, or use fewer `draws`."
        sizes.check_draws(size.kept(split.members), fix)

    finished = {outcome.position for outcome in outcomes}
    waiting = [member for member in split.members if member.position not in finished]
    fills_gpu = size.is_vectorised and not workers.is_cpu
    most = _MOST_IN_GPU_CHUNK if fills_gpu else kind.groups_per_chunk
    most = min(most, math.ceil(len(waiting) / workers.count))
    planned = planning.chunks(waiting, size, 1e9 * memory / workers.sharing_memory, most)
    with (
        Progress(len(waiting), progress, unit="group") as bar,
        closing(workers.run(job, split, planned, bar)) as results,
    ):
        for found in results:
            outcomes += folder.add(found) if folder else found
            bar.advance(len(found))
    warn_of(keys, outcomes)
    return Fits(keys, outcomes, job.settings.seed)


def _workers(client: Any, device: Any, suits_gpu: bool) -> Any:
    if client is None:
        return Local(device, suits_gpu)
    if not hasattr(client, "get_executor"):
        raise InputError(
            f"`client` must be a dask.distributed.Client, not {type(client).__name__}. Install "
            '"bqr-jax[dask]", and pass Client(cluster).'
        )
    from bqr_jax.batch.cluster import Cluster  # Dask is optional.

    return Cluster(client, device, suits_gpu)


def _inputs(job: Job, keys: pd.Index, split: splitting.Split) -> dict[str, Any]:
    """What must not change between a run and the one that resumes it."""
    given = split.shared.options._asdict()
    return {
        "formula": split.shared.template,
        "data": split.fingerprint(),
        "by": list(keys.names),
        "quantiles": job.quantiles,
        "model": registry.encode(job.options),
        **{name: x if isinstance(x, str | None) else "values" for name, x in given.items()},
        **{name: getattr(job.settings, name) for name in ("chains", "draws", "warmup", "seed")},
        "summary_only": job.summary_only,
    }

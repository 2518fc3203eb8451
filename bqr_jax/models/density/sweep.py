"""One sweep of the blocked Gibbs sampler. `kernels/density.md` has the conditionals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bqr_jax.kernels import conjugate, gamma, stick_breaking
from bqr_jax.kernels.conjugate import apply, outer
from bqr_jax.models.density import posterior
from bqr_jax.models.density.model import Base, DensityPrior
from bqr_jax.models.density.posterior import Atoms, Block, MixingDistribution, Statistics, features
from bqr_jax.sampling.runtime import AnyArray


class DensityPosterior(NamedTuple):
    """`partial` rows are censored or lack a value, in some of the `hidden` normal variables."""

    complete: Float[AnyArray, "block feature n"] | None
    partial: Block | None
    hidden: Int[AnyArray, " h"]
    prior: DensityPrior

    @property
    def no_labels(self) -> tuple[np.ndarray | None, ...]:
        parts = self.complete, self.partial and self.partial.lower
        return jax.tree.map(lambda rows: np.full(rows.shape[::2], -1, np.int32), parts)


class DensityState(NamedTuple):
    """`labels` are those of the complete rows and of the partial ones, or -1 at the start."""

    mixture: MixingDistribution
    labels: tuple[Int[AnyArray, "block n"] | None, ...]
    imputed: Float[AnyArray, "block d n"] | None


def sweep(
    rng_key: PRNGKeyArray, state: DensityState, target: DensityPosterior
) -> tuple[DensityState, MixingDistribution]:
    """A step for `Chains.run`, which records the mixture."""
    row_key, stick_key, base_key, atom_key = jax.random.split(rng_key, 4)
    sticks, atoms, base, _ = state.mixture
    totals, labels, imputed = _allocate(row_key, state, target)
    counts = totals[:, 0]
    sticks, order = stick_breaking.step(stick_key, sticks, counts, *target.prior.concentration)
    base = _draw_base(base_key, atoms, counts > 0, base, target.prior)
    statistics = Statistics.of(totals[order], atoms)
    atoms = _draw_atoms(atom_key, statistics, atoms.mean[order], base, target.prior)
    mixture = MixingDistribution(sticks, atoms, base, (counts > 0).sum())
    places = jnp.arange(len(order), dtype=jnp.int32)
    renamed = jnp.zeros_like(places).at[order].set(places)
    return DensityState(mixture, jax.tree.map(renamed.take, labels), imputed), mixture


def _allocate(
    rng_key: PRNGKeyArray, state: DensityState, target: DensityPosterior
) -> tuple[Float[Array, "k feature"], tuple[Array | None, ...], Array | None]:
    """Move each row's component and then its hidden values, and add up the features."""
    atoms, (complete_key, partial_key) = state.mixture.atoms, jax.random.split(rng_key)
    slopes = posterior.coefficients(state.mixture.sticks.weights, atoms)

    def add_complete(totals: Array, step: Any) -> tuple[Array, Any]:
        uniforms, labels, rows = step
        labels = stick_breaking.reallocate(uniforms, slopes @ rows, labels)
        return totals.at[labels].add(rows.T), labels

    def add_partial(totals: Array, step: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        uniforms, labels, values, block = step
        labels = stick_breaking.reallocate(uniforms[0], slopes @ features(values, block), labels)
        values = _impute(uniforms[1:], values, block, target.hidden, atoms, labels)
        return totals.at[labels].add(features(values, block).T), (labels, values)

    totals, (complete, partial), imputed = jnp.zeros_like(slopes), state.labels, state.imputed
    if complete is not None:
        # Single precision is ample for a label's probabilities, and halves what they cost.
        uniforms = jax.random.uniform(complete_key, complete.shape, jnp.float32)
        steps = uniforms, complete, target.complete
        totals, complete = jax.lax.scan(add_complete, totals, steps)
    if partial is not None:
        shape = len(partial), 1 + len(target.hidden), partial.shape[1]
        uniforms = jax.random.uniform(partial_key, shape, minval=2.0**-53)
        each = uniforms, partial, imputed, target.partial
        totals, (partial, imputed) = jax.lax.scan(add_partial, totals, each)
    return totals, (complete, partial), imputed


def _impute(
    uniforms: Float[Array, "h n"],
    values: Float[Array, "d n"],
    block: Block,
    hidden: Int[Array, " h"],
    atoms: Atoms,
    labels: Int[Array, " n"],
) -> Float[Array, "d n"]:
    """Each hidden variable in turn, given the others. A value that was seen is its own bounds."""
    means = atoms.mean[labels].T

    def draw(values: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        uniforms, index = step
        pulls = atoms.precision[:, index][labels].T
        centre = values[index] - (pulls * (values - means)).sum(axis=0) / pulls[index]
        bounds, sd = (block.lower[index], block.upper[index]), jax.lax.rsqrt(pulls[index])
        return values.at[index].set(conjugate.truncated_normal(uniforms, centre, sd, *bounds)), None

    return jax.lax.scan(draw, values, (uniforms, hidden))[0]


def _draw_base(
    rng_key: PRNGKeyArray,
    atoms: Atoms,
    is_occupied: Bool[Array, " k"],
    base: Base,
    prior: DensityPrior,
) -> Base:
    """Appendix A.1's conditionals, which have the empty components integrated out."""
    matrix_key, mean_key, rate_key = jax.random.split(rng_key, 3)
    shares, size = is_occupied.astype(float), len(base.mean)
    count, identity, (nu, a_v, a_s) = shares.sum(), jnp.eye(size), prior.degrees

    def total(values: Array) -> Array:
        return jnp.tensordot(shares, values, 1)

    gaps = atoms.mean - base.mean
    rates = [
        identity * (a_v - size - 1) + total(outer(gaps, gaps)),
        identity * a_s / (nu - size - 1) / prior.variances + total(atoms.precision),
    ]
    degrees = jnp.stack([a_v + count, a_s + nu * count])
    (precision, scale), _ = conjugate.wishart(matrix_key, degrees, jnp.stack(rates))
    shift = apply(precision, total(atoms.mean))
    mean = conjugate.normal(mean_key, identity + count * precision, shift)
    shape, rate = prior.count_rates
    rate += total(jnp.exp(atoms.log_rates))
    count_rates = gamma.sample(rate_key, shape + prior.count_shape * count, rate)
    return Base(mean, precision, scale, count_rates)


def _draw_atoms(
    rng_key: PRNGKeyArray,
    found: Statistics,
    mean: Float[Array, "k d"],
    base: Base,
    prior: DensityPrior,
) -> Atoms:
    """Sigma given mu, and then mu. For an empty component, both are draws from the base."""
    precision_key, mean_key, level_key, rate_key = jax.random.split(rng_key, 4)
    counts, cross = found.counts[:, None, None], outer(found.sums, mean)
    scatter = found.squares - cross - cross.mT + counts * outer(mean, mean)
    degrees = prior.degrees[0] + found.counts
    precision, log_determinant = conjugate.wishart(precision_key, degrees, base.scale + scatter)
    shift = apply(base.precision, base.mean) + apply(precision, found.sums)
    mean = conjugate.normal(mean_key, base.precision + counts * precision, shift)
    logs = gamma.log_sample(level_key, prior.level_shapes + found.levels)
    log_probabilities = logs - jnp.log(jnp.exp(logs) @ prior.siblings)
    log_rates = gamma.log_sample(rate_key, prior.count_shape + found.events)
    log_rates -= jnp.log(base.count_rates + found.exposures)
    return Atoms(mean, precision, log_determinant, log_probabilities, log_rates)

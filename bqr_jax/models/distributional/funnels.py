"""A change of variables that opens the funnels between the coefficients and their priors' sds.

Each coefficient is divided by its conditional sd, `(information + sd^-2)^(-1/2)`. With that ratio
held, a coefficient that the prior rules moves with its size, and one that the data fix stays put.

A size that may be zero has a logarithm with a long tail downwards and a wall above. So each log
size is a concave function of a score, which is then nearly normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bqr_jax.models.distributional.model import Parameters, Posterior, used_root
from bqr_jax.sampling.runtime import AnyArray

# With a width of 1, this takes a normal score to about the logarithm of a half-normal.
_BEND = 0.65


class Funnels(NamedTuple):
    """A point is the loadings, the sizes' scores and the ratios, laid end to end.

    Loadings are the entries below the diagonal of each factor's Cholesky factor, and its diagonal
    counts among the sizes. `centres` and `widths` are roughly the log sizes' means and sds.
    """

    centres: Float[AnyArray, " size"]
    widths: Float[AnyArray, " size"]
    information: Float[AnyArray, " coefficient"]

    def log_sizes(self, scores: Float[AnyArray, "... size"]) -> tuple[AnyArray, AnyArray]:
        """And their slopes. A size that is well known needs little bend."""
        roots, bends = (1 + scores**2) ** 0.5, _BEND * self.widths
        logs = self.centres + self.widths * (scores - bends * (roots - 1))
        return logs, self.widths * (1 - bends * scores / roots)

    def parameters(self, point: Float[Array, " d"], target: Posterior) -> tuple[Parameters, Array]:
        """With the log of the Jacobian."""
        prior, slopes = target.prior, [len(each.columns) for each in target.factors]
        *loadings, scores, rest = _pieces(
            point, [*(q * (q - 1) // 2 for q in slopes), len(self.centres)]
        )
        logs, rates = self.log_sizes(scores)
        sizes = _pieces(jnp.exp(logs), [len(prior.scales), *slopes])
        lengths = [len(prior.widths), *(len(x.is_real) * len(x.columns) for x in target.factors)]
        ratios, information = _pieces(rest, lengths), _pieces(self.information, lengths)

        sds = jax.lax.rsqrt(information[0] + prior.sds(sizes[0]) ** -2)
        log_jacobian, effects, roots = (logs + jnp.log(rates)).sum() + jnp.log(sds).sum(), [], []
        for place, (factor, q) in enumerate(zip(target.factors, slopes, strict=True), 1):
            roots.append(jnp.diag(sizes[place]).at[np.tril_indices(q, -1)].set(loadings[place - 1]))
            own, known = (each[place].reshape(-1, q) for each in (ratios, information))
            found, log_volume = _effects(own, known, used_root(factor, roots[-1]))
            effects.append(found)
            log_jacobian += log_volume
        return Parameters(sds * ratios[0], sizes[0], tuple(effects), tuple(roots)), log_jacobian


def _effects(
    ratios: Float[Array, "level q"], information: Float[Array, "level q"], root: Float[Array, "q q"]
) -> tuple[Array, Array]:
    """A group's earlier slopes give the next a prior mean, which it follows in part."""
    effects, standardised, log_volume = [], list[Array](), jnp.zeros(())
    for place, row in enumerate(root):
        mean = sum(row[earlier] * each for earlier, each in enumerate(standardised))
        sds = jax.lax.rsqrt(information[:, place] + row[place] ** -2)
        effects.append((sds / row[place]) ** 2 * mean + sds * ratios[:, place])
        standardised.append((effects[-1] - mean) / row[place])
        log_volume += jnp.log(sds).sum()
    return jnp.stack(effects, axis=1), log_volume


def _pieces(vector: Array, lengths: list[int]) -> list[Array]:
    """Pieces of these lengths, and then the rest."""
    return jnp.split(vector, np.cumsum(lengths, dtype=int))

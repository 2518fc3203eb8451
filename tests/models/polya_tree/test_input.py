"""Bad input to the Pólya tree gets one error that names its cause, before any sampling."""

import pytest

import bqr_jax as bqr
from bqr_jax.models import Beta, InverseGamma, Laplace, Normal, PolyaTree, SpikeAndSlab
from tests.test_fitting import no_sampling  # noqa: F401


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PolyaTree(prior="spike_slab"), "Did you mean 'spike_and_slab'"),
        (lambda: PolyaTree(sigma=InverseGamma(1, 1)), r"`sigma` must be bqr.models.Gamma"),
        (lambda: PolyaTree(precision=2), r"`precision` must be bqr.models.Gamma"),
        (lambda: PolyaTree(depth=0), "`depth` must be a whole number from 1 to 20"),
        (lambda: PolyaTree(tree="means"), "Did you mean 'mean'"),
        (lambda: PolyaTree(scale_prior="flat", anchor="zero"), "posterior improper"),
        (lambda: SpikeAndSlab(ratio=2), "ratio must be in"),
        (lambda: SpikeAndSlab(inclusion={"x": 50}), "is a probability"),
        (lambda: Laplace(prior=SpikeAndSlab()), "Only bqr.models.PolyaTree"),
    ],
)
def test_options(build, message):
    with pytest.raises(bqr.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {"cluster": "group"}, "cannot allow for `cluster`"),
        ("y ~ 0 + x", {}, "The scale needs an intercept"),
        ("y ~ x | x | limit", {}, "the skew's terms"),
        ("y ~ x | grup", {}, "Did you mean 'group'"),
        ("y ~ x | limit + I(2 * limit)", {}, "collinear"),
        ("y ~ x | limit", {"model": "joint"}, "polya_tree"),
        ("censored(y, left=2) ~ x", {"weights": "limit"}, "must be whole numbers"),
        ("y ~ x | limit", {"model": PolyaTree(scale_prior=Normal(sd={"x": 1}))}, "slopes. .*'x'"),
    ],
)
def test_options_that_do_not_suit_the_data(data, formula, arguments, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, data, **{"model": "polya_tree"} | arguments)


def test_a_beta_prior_on_inclusion_comes_to_its_mean():
    assert SpikeAndSlab(inclusion=Beta(1, 3)) == SpikeAndSlab(inclusion=0.25)

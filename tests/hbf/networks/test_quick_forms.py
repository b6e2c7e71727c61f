"""The gradients that are written by hand, against finite differences, and the quick forms against plain ones."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from hbf.estimation.delay_angle import delay_profile
from hbf.maths import argmax, matmul, power, quadratic_form
from hbf.networks.equivariant.encoder import tap_features
from hbf.networks.equivariant.planes import inner_products, phasor_planes, planes_of, with_patterns
from hbf.precoding.digital import ridge_solve
from hbf.precoding.nulling import gauss_newton_step
from hbf.seeds import stream


def draw(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=stream(*shape)).requires_grad_()


def real(*shape):
    return draw(*shape, dtype=torch.float64)


def test_the_power_has_first_and_second_derivatives_also_under_a_transform():
    x = draw(2, 3)
    assert gradcheck(lambda x: power(x.conj()), x)
    assert torch.autograd.gradgradcheck(power, x)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(lambda row: power(row).sum()))(x), 2 * x)


def test_the_quadratic_form_is_the_power_that_is_sent():
    analog, digital = draw(2, 1, 5, 3), draw(2, 4, 3, 2)

    def form(analog, digital):
        return quadratic_form(analog.mH @ analog, digital)

    torch.testing.assert_close(form(analog, digital), (analog @ digital).abs().square().sum((-2, -1)))
    assert gradcheck(form, (analog, digital), fast_mode=True)


def test_planes_have_the_inner_products_of_their_complex_vectors():
    phase, patterns, vectors = real(2, 3, 5), real(2, 5), draw(2, 4, 5)

    def products(phase, patterns, vectors):
        return inner_products(with_patterns(phasor_planes(phase), patterns).flatten(1, 2), planes_of(vectors))

    patterned = ((1j * phase).exp()[:, :, None] * patterns).flatten(1, 2)
    torch.testing.assert_close(products(phase, patterns, vectors), patterned.conj() @ vectors.mT)
    assert gradcheck(products, (phase, patterns, vectors), fast_mode=True)


def test_the_gauss_newton_step_has_its_gradient(monkeypatch):
    monkeypatch.setattr("hbf.precoding.nulling.RELATIVE_RIDGE", 0)
    assert gradcheck(lambda terms, x: gauss_newton_step(terms, x.exp()), (real(2, 3, 2, 7), real(2, 3)))


@pytest.mark.parametrize(("left", "right"), [((3, 1, 2, 2), (3, 5, 2, 4)), ((4, 3), (6, 3, 1)), ((2, 3, 7), (7, 2))])
def test_tiny_products_broadcast_like_torchs(left, right):
    a, b = draw(*left), draw(*right)
    torch.testing.assert_close(matmul(a, b), a @ b)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("rank", [1, 4])
def test_the_ridge_solve_is_numpys_also_for_a_singular_matrix(size, rank):
    root, right = draw(5, size, rank).detach(), draw(5, size, 6).detach()
    matrix = (root @ root.mH).numpy()
    ridge = 1e-6 * np.trace(matrix, axis1=1, axis2=2).real[:, None, None] / size * np.eye(size)
    np.testing.assert_allclose(ridge_solve(root @ root.mH, right), np.linalg.solve(matrix + ridge, right), rtol=1e-6)


@pytest.mark.parametrize(("subcarriers", "oversampling"), [(32, 2), (5, 4), (1, 16)])
def test_the_delay_profile_is_the_power_of_a_padded_transform(subcarriers, oversampling):
    signal, bins = draw(300, subcarriers, 8).detach(), oversampling * subcarriers
    expected = (abs(np.fft.ifft(signal.numpy(), bins, axis=1)) ** 2).sum(-1)
    profile = delay_profile(signal, bins).numpy()
    np.testing.assert_allclose(profile / profile.sum(), expected / expected.sum(), rtol=1e-8)


@pytest.mark.parametrize("length", [7, 256, 300, 1024])
def test_the_argmax_is_numpys_first_largest(length):
    values = torch.randint(200, (3, 5, length), generator=stream(length)).float()
    np.testing.assert_array_equal(argmax(values), values.numpy().argmax(-1))


def test_a_taps_features_have_their_gradient():
    assert gradcheck(lambda taps: tap_features(taps, torch.ones(1, dtype=torch.float64)), draw(2, 2, 3))

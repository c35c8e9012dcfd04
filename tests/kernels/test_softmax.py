import numpy as np
import pytest
from scipy.special import softmax

from pmhmm._compiled.kernels.calls import Plan, bind
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.softmax import multinomial_logit, multinomial_logit_back


@pytest.mark.parametrize(("n_rows", "size"), [(1, 1), (2, 2), (3, 3), (5, 5), (2, 9), (1, 70)])
@pytest.mark.parametrize("scale", [1.0, 400.0])
def test_shifted_rows_and_their_gradients_are_those_of_the_softmax(n_rows, size, scale):
    rng, n_steps = np.random.default_rng(size), 131
    base = rng.dirichlet(np.ones(size), n_rows)
    logits = rng.normal(0, scale, (n_steps, n_rows, size))
    shifts, d_shifts = blank_table(n_steps, base.size), blank_table(n_steps, base.size)
    shifts[:, : base.size] = logits.reshape(n_steps, -1)
    rows, d_rows, d_base = np.zeros(logits.shape), rng.random(logits.shape), np.zeros(base.shape)
    arrays = {"base": base, "shifts": shifts, "rows": rows}
    arrays |= {"d_base": d_base, "d_shifts": d_shifts, "d_rows": d_rows}
    Plan([bind(multinomial_logit, **arrays), bind(multinomial_logit_back, **arrays)])()

    expected = softmax(np.log(base) + logits, axis=2)
    np.testing.assert_allclose(rows, expected, rtol=1e-11, atol=1e-290)
    jacobian = expected[..., None] * (np.eye(size) - expected[..., None, :])
    gradients = np.einsum("tijk,tij->tik", jacobian, d_rows)
    np.testing.assert_allclose(d_shifts[:, : base.size], gradients.reshape(n_steps, -1), atol=1e-13)
    np.testing.assert_allclose(d_base * base, gradients.sum(axis=0), atol=1e-11)

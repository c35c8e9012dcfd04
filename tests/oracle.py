"""Slow answers that share no code with the package."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy.special import logsumexp


def stationary(transition):
    values, vectors = np.linalg.eig(np.asarray(transition).T)
    vector = vectors[:, np.argmax(values.real)].real
    return vector / vector.sum()


@np.errstate(divide="ignore")
def every_path(log_emission, transition, initial, lengths):
    """All paths, and the log joint density of each."""
    n_steps, n_states = log_emission.shape
    transition = np.broadcast_to(transition, (n_steps, n_states, n_states))
    initial = np.broadcast_to(initial, (len(lengths), n_states))
    firsts = list(np.cumsum(lengths) - lengths)
    paths = np.array(list(itertools.product(range(n_states), repeat=n_steps)))
    logs = np.zeros(len(paths))
    for t, state in enumerate(paths.T):
        entry = (
            initial[firsts.index(t), state]
            if t in firsts
            else transition[t, paths[:, t - 1], state]
        )
        logs += np.log(entry) + log_emission[t, state]
    return paths, logs


def enumerated(log_emission, transition, initial, lengths):
    """The log-likelihood and the smoothed probabilities."""
    paths, logs = every_path(log_emission, transition, initial, lengths)
    total = logsumexp(logs)
    if not np.isfinite(total):
        return total, None
    visits = paths[:, :, None] == np.arange(log_emission.shape[1])
    return total, np.einsum("p,ptk->tk", np.exp(logs - total), visits)


@np.errstate(divide="ignore")
def in_logs(log_emission, transition, initial):
    """The same for one long sequence, with nothing ever leaving the log scale."""
    log_transition = np.log(transition)
    forward, backward = np.zeros(log_emission.shape), np.zeros(log_emission.shape)
    forward[0] = np.log(initial) + log_emission[0]
    for t in range(1, len(forward)):
        forward[t] = np.logaddexp.reduce(forward[t - 1, :, None] + log_transition) + log_emission[t]
        backward[-t - 1] = np.logaddexp.reduce(log_transition + backward[-t] + log_emission[-t], 1)
    total = logsumexp(forward[-1])
    return total, np.exp(forward + backward - total)


def finite_differences(function, x, h=1e-6):
    x, slopes = np.array(x, dtype=float), np.zeros(np.shape(x))
    for cell in np.ndindex(x.shape):
        step = np.zeros(x.shape)
        step[cell] = h
        slopes[cell] = (function(x + step) - function(x - step)) / (2 * h)
    return slopes


@st.composite
def small_problems(draw, zeros=True):
    """Log emissions, transitions, starts and lengths, small enough to enumerate."""
    n_states = draw(st.sampled_from([1, 2, 3, 4, 5, 9]))
    n_steps = draw(st.integers(1, 6 if n_states < 5 else 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cuts = np.flatnonzero(rng.random(n_steps - 1) < 0.25) + 1
    lengths = np.diff([0, *cuts, n_steps])
    sparse = zeros and draw(st.booleans())

    def rows(*shape):
        weights = rng.gamma(1, size=(*shape, n_states)) + 0.05
        weights *= (rng.random(weights.shape) > 0.4 * sparse) | (
            weights == weights.max(-1, keepdims=True)
        )
        return weights / weights.sum(axis=-1, keepdims=True)

    scale = draw(st.sampled_from([1, 30, 2000])) if zeros else 1
    log_emission = scale * rng.normal(size=(n_steps, n_states))
    log_emission[rng.random(n_steps) < 0.2] = 0
    if zeros and draw(st.booleans()):
        log_emission[rng.random(log_emission.shape) < 0.15] = -np.inf
    transition = rows(n_steps, n_states) if draw(st.booleans()) else rows(n_states)
    initial = rows(len(lengths)) if draw(st.booleans()) else rows()
    return log_emission, transition, initial, lengths


def persistent(n_steps, rng, n_states=2, stay=20):
    """A path whose stays last that many steps on average."""
    moves = (rng.random(n_steps) < 1 / stay) * rng.integers(1, n_states, n_steps)
    return moves.cumsum() % n_states

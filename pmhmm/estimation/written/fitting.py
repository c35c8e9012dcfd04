"""`pmhmm.fit(model=)`."""

from pmhmm.estimation.search import Effort
from pmhmm.estimation.written.finishing import Summit, summit_of
from pmhmm.estimation.written.reading import Written
from pmhmm.estimation.written.search import Landscape, search
from pmhmm.support.limits import check_size
from pmhmm.support.parallel import generator
from pmhmm.support.types import Model


def read(model: Model, n_states: int | None) -> Written:
    written = Written(model)
    if n_states not in (None, written.n_states):
        raise ValueError(
            f"The model's HMM has {written.n_states} states, not {n_states}. Give its transition "
            "matrix and its emissions that many."
        )
    check_size(written.n_states, len(written.data))
    return written


def fit_written(
    written: Written, by_map: bool, effort: Effort, root: int, smaller: Summit | None = None
) -> Summit:
    """It starts also from splits of the fit with one state fewer, if that is given."""
    landscape, rng = Landscape(written, by_map), generator(root, "starts", written.n_states)
    sound = smaller is not None and not smaller.fit.degenerate
    guide = smaller.landscape.guide(smaller.point) if smaller and sound else None
    return summit_of(landscape, search(landscape, effort, rng, guide))

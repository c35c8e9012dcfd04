"""What a file says of the steps that a forecast is for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli.reading import timeline
from pmhmm.cli.reading.columns import Columns
from pmhmm.cli.reading.request import Covariate, Request
from pmhmm.data.covariates import label
from pmhmm.support.types import Array


class Future(NamedTuple):
    """Without `groups`, every sequence has the same future."""

    n_rows: int
    groups: Array | None
    covariates: pd.DataFrame | None
    exposure: Array | None
    times: Array | None


def read_future(
    raw: bytes, request: Request, covariates: tuple[Covariate, ...], account: list[str]
) -> Future:
    group, time = request.group, request.time if request.uneven else None
    wanted = replace(request, columns=(), group=None, time=time, covariates=covariates, optional=())
    try:
        read = Columns(raw, wanted)
        n_rows, groups, times, exposure = len(read.body), None, None, None
        if group and read.has(group):
            groups = read.complete(group).map(label).to_numpy(object)
        table = pd.DataFrame({own.name: read.covariate(own) for own in read.request.covariates})
        if request.exposure:
            exposure = read.numbers(read.position(request.exposure)).to_numpy()
        if request.time and (time or read.has(request.time)):  # their order is checked anyway
            sequence = np.zeros(n_rows, int) if groups is None else pd.factorize(groups)[0]
            order = np.argsort(sequence, kind="stable")
            cells, readings = read.times(request.time, order, sequence[order])
            times = timeline.as_they_are(cells, readings, sequence[order])[0][np.argsort(order)]
        if times is not None and not time:
            times = None
            read.account.append(
                "The rows are taken as the steps that directly follow the data, whatever their "
                "times."
            )
    except ValueError as error:
        raise ValueError(f"In --future: {error}") from None
    account += [f"In --future: {line}" for line in read.account]
    return Future(n_rows, groups, table if len(table.columns) else None, exposure, times)

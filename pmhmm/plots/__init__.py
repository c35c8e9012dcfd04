"""Pictures of results. Each function returns a Matplotlib figure."""

from pmhmm.plots.covariates import effects
from pmhmm.plots.fits import densities, forecast, residuals, states
from pmhmm.plots.maps import track
from pmhmm.plots.orders import merging, mscad_path, peaks, rivals, selection

__all__ = [
    "densities",
    "effects",
    "forecast",
    "merging",
    "mscad_path",
    "peaks",
    "residuals",
    "rivals",
    "selection",
    "states",
    "track",
]

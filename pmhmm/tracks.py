"""Animal tracks: from what a collar gives to the steps and angles that a model takes."""

from pmhmm.data.tracks import steps_and_angles

__all__ = ["steps_and_angles"]

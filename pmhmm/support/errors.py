"""The error by which pmhmm refuses something, as opposed to one that a bug raises."""


class InputError(ValueError):
    """These data, or this model of them, cannot be used. The message names the cause and the cure.

    A search among models passes over one that raises this, and stops at any other error.
    """

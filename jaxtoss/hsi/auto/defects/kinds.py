"""What `restore` can do to an entry beyond removing its noise."""

import enum


class Repair(enum.IntEnum):
    """The values of a result's `repairs`. Removing noise moves no entry by over six noise levels.

    >>> Repair(2).name
    'IMPULSE'
    """

    NONE = 0
    GAP = 1
    """The entry was not observed, and has been filled in."""
    IMPULSE = 2
    DEAD_LINE = 3
    STRIPE = 4
    """Over half a noise level of a detector's error came off it."""

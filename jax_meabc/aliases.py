"""Earlier names of a class's members. They have no docstrings, and so stay out of the manual."""

import functools
from collections.abc import Callable
from typing import Any


def alias(member: Callable[..., object] | str) -> Any:
    """Return a member that forwards to this method, or to the attribute of this name."""
    if isinstance(member, str):
        return property(lambda self: getattr(self, member))

    def forward(*args: object, **kwargs: object) -> object:
        return member(*args, **kwargs)

    return functools.update_wrapper(forward, member, assigned=())  # for its signature

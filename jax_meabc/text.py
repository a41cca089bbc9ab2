"""Users' names as text, which may hold any character."""


def printable(name: object) -> str:
    """Return a name with its line breaks and other control characters written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))


def plottable(name: object) -> str:
    """Return a printable name that matplotlib does not read as mathematics."""
    return printable(name).replace("$", r"\$")

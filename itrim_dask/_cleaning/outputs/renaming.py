"""Keep the source's names and the output's own apart, so that neither hides the other."""

from collections.abc import Callable, Collection

from ..._warning import warn


def free_names(
    names: Collection[str], is_taken: Callable[[str], bool], *, prefix: str, warning: str
) -> dict[str, str]:
    """Each name as it is written: with as many prefixes as it needs to clash with nothing.

    `warning` is given for each that changes, with its fields `name` and `new` filled in.
    """
    chosen = {}
    for name in names:
        new = name
        while is_taken(new) or (new != name and new in names):
            new = prefix + new
        if new != name:
            warn(warning.format(name=name, new=new))
        chosen[name] = new
    return chosen

"""The transforms of a PyMC model's variables."""

from pymc.distributions import transforms

from pmhmm.support.types import Model, Tensor


def links_of(transform: object) -> list[transforms.Transform]:
    if transform is None:
        return []
    return [
        link for part in getattr(transform, "transform_list", ()) for link in links_of(part)
    ] or [transform]


def is_ordering(link: object) -> bool:
    return isinstance(link, transforms.Ordered)


def without_ordering(transform: object) -> transforms.Transform | None:
    """Permuting states must keep points in the space, so the bridge drops any ordering."""
    links = [link for link in links_of(transform) if not is_ordering(link)]
    if len(links) == len(links_of(transform)):
        return transform
    return transforms.Chain(links) if len(links) > 1 else next(iter(links), None)


def extra_links(model: Model, rv: Tensor) -> list[transforms.Transform]:
    """The parts of a transform that the distribution does not ask for, and that may cut it."""

    def kind(link: object) -> tuple[type, object]:
        # Intervals differ only in the function that gives their bounds.
        return type(link), getattr(getattr(link, "args_fn", None), "__code__", None)

    own = [kind(link) for link in links_of(transforms._default_transform(rv.owner.op, rv))]
    return [link for link in links_of(model.rvs_to_transforms[rv]) if kind(link) not in own]

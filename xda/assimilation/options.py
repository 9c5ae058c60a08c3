"""The options that every update shares, declared once."""

import difflib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from xda.filters.base import Filter
from xda.support.checks import check_count, check_positive

Bounds = tuple[float | None, float | None]


class UpdateOptions(TypedDict, total=False):
    """The keyword options of `update`, for type checkers."""

    error_std: Any
    noise: Any
    operator: Callable[[Any], Any] | None
    seed: int | None
    iterations: int
    window: Any
    outlier_threshold: float | None
    bounds: Bounds | Mapping[Hashable, Bounds] | None
    member_dim: Hashable | None
    batch_dims: Sequence[Hashable] | str | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The same options with their defaults. `update` documents them."""

    error_std: Any = None
    noise: Any = None
    operator: Callable[[Any], Any] | None = None
    seed: int | None = None
    iterations: int = 1
    window: Any = None
    outlier_threshold: float | None = None
    bounds: Bounds | Mapping[Hashable, Bounds] | None = None
    member_dim: Hashable | None = None
    batch_dims: Sequence[Hashable] | str = ()

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        if self.outlier_threshold is not None:
            check_positive("outlier_threshold", self.outlier_threshold)
        if self.error_std is not None and self.noise is not None:
            raise ValueError("Pass either error_std or noise, but both were given.")


def read_options(given: Mapping[str, Any], others: Sequence[str] = ()) -> Options:
    """Options from keywords, where None means the default."""
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            if name in (field.name for field in fields(Filter)):
                raise TypeError(f"{name} is an option of the filter here: pass, for example, xda.EnKF({name}=...).")
            close = difflib.get_close_matches(name, [*known, *others], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {sorted([*known, *others])}."
            raise TypeError(f"Unknown option {name!r}. {hint}")
    return Options(**{name: value for name, value in given.items() if value is not None})


def split_filter(kind: type[Filter], given: Mapping[str, Any]) -> tuple[Filter, Options]:
    """A filter from the keywords that are its own, and the options from the rest."""
    own = [field.name for field in fields(kind)]
    options = read_options({name: value for name, value in given.items() if name not in own}, own)
    return kind(**{name: value for name, value in given.items() if name in own and value is not None}), options


def check_filter(filter: object) -> None:
    if not isinstance(filter, Filter):
        raise TypeError(
            "filter must be a filter object such as xda.EnKF() or xda.MLEnCMF(), or an instance of your own "
            f"subclass of xda.Filter, but found {filter!r}."
        )

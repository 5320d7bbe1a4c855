"""Results that index, move, collate, export and load like the tensors that they hold."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.utils.data._utils.collate import collate, default_collate_fn_map

_R = TypeVar("_R", bound="Record")


class Record:
    """The base of frozen dataclasses whose fields are tensors (or None) with common leading axes.

    Example:
        >>> from dataclasses import dataclass
        >>> @record
        ... @dataclass(frozen=True)
        ... class Beam(Record):
        ...     weights: Tensor
        ...     gain: Tensor
        >>> Beam(torch.eye(2), torch.tensor([3.0, 4.0]))[..., 1]
        Beam(weights=tensor([0., 1.]), gain=tensor(4.))
    """

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes: the shape of the field with the fewest, unless a subclass says."""
        return min((value.shape for value in tensors(self).values()), key=len)

    def __getitem__(self: _R, index: Any) -> _R:
        """Index the leading axes of every field. An Ellipsis stands for leading axes only."""
        index, batch = index if isinstance(index, tuple) else (index,), self.batch_shape
        if not any(part is Ellipsis for part in index):
            index = (*index, ...)
        try:
            return self._map(lambda t: t[(*index, *[slice(None)] * (t.ndim - len(batch)))])
        except IndexError as error:
            raise IndexError(
                f"the index does not fit the leading axes {tuple(batch)} of this "
                f"{type(self).__name__}; to reach further axes, take a field first"
            ) from error

    def __iter__(self) -> NoReturn:
        # Python would iterate by indexing, and `channel, beams = result` would split the users.
        raise TypeError(
            f"{type(self).__name__} cannot be unpacked; take its fields by name "
            f"({', '.join(tensors(self))}), or index its leading axes"
        )

    def to(self: _R, *args: Any, **kwargs: Any) -> _R:
        """As ``Tensor.to``, but a dtype sets only the precision, single or double.

        Complex fields stay complex, real ones real, and indices and masks keep their dtype.
        """
        options = {name: kwargs[name] for name in ("non_blocking", "copy") if name in kwargs}

        def convert(tensor: Tensor) -> Tensor:
            inexact = tensor.is_complex() or tensor.is_floating_point()
            own = tensor.dtype.to_real() if inexact else torch.float32
            target = tensor.new_empty(0, dtype=own).to(*args, **kwargs)
            if not (target.is_complex() or target.is_floating_point()):
                raise TypeError(
                    f"dtype must be a floating-point or complex type, found {target.dtype}; "
                    "to get integers, convert a single field"
                )
            dtype = at_precision(tensor, target.dtype) if inexact else tensor.dtype
            return tensor.to(target.device, dtype, **options)

        return self._map(convert)

    def _map(self: _R, function: Callable[[Tensor], Tensor]) -> _R:
        changed = {name: function(value) for name, value in tensors(self).items()}
        return replace(self, **changed)  # type: ignore[type-var]


def record(cls: type[_R]) -> type[_R]:
    """Make a :class:`Record` known to ``torch.export``, ``vmap``, ``torch.load`` and collation."""
    torch.export.register_dataclass(cls, serialized_type_name=f"torch_pmi.{cls.__name__}")
    torch.serialization.add_safe_globals([cls])
    default_collate_fn_map[cls] = _collate
    return cls


def tensors(result: Any) -> dict[str, Tensor]:
    """The fields of a record that are not None, by name."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    return {name: value for name, value in values.items() if value is not None}


def at_precision(tensor: Tensor, dtype: torch.dtype) -> torch.dtype:
    """The real or complex type, as ``tensor`` is, of ``dtype``'s precision but at least single."""
    real = torch.promote_types(dtype.to_real(), torch.float32)
    return real.to_complex() if tensor.is_complex() else real


def _collate(batch: Sequence[Any], *, collate_fn_map: Any = None) -> Any:
    rows = [tensors(result) for result in batch]
    if len(kinds := {tuple(row) for row in rows}) > 1:
        raise TypeError(f"results must have the same fields to be collated, found {sorted(kinds)}")
    return replace(batch[0], **collate(rows, collate_fn_map=collate_fn_map))

"""Work out which variable of a file holds the channels, and what its axes are called."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ._errors import ChannelFileError, listing, option
from ._nodes import Array, Cell, File, Node, Struct, Unreadable, as_text, descend, walk

Variable = str | tuple[str, ...]  # a name, or those of the real and imaginary parts

REAL_CURE = (
    f"give the real and imaginary parts as two names in {option('variable')}, "
    f"or name their axis 'complex' in {option('axes')}"
)


def split_axes(axes: str | Sequence[str]) -> list[str]:
    return as_text(axes).lower().replace(",", " ").split()


def stated_axes(trail: list[Node]) -> str | None:
    """The `axes` attribute or variable that is nearest to the last node of `trail`."""
    for node in reversed(trail):
        if isinstance(node, Array | Struct) and "axes" in node.attrs:
            return as_text(node.attrs["axes"])
        text = node.get("axes") if isinstance(node, Struct) else None
        words = list(elements(text)) if text else []
        if words and all(isinstance(word, str) for word in words):
            # A cell of names is a list of axes; in a struct array each element repeats the text.
            return as_text(list(dict.fromkeys(map(str, words))))
    return None


def stated_number(trail: list[Node], name: str) -> float | None:
    """The attribute that is nearest to the last node of `trail`, if it is one finite number."""
    for node in reversed(trail):
        if isinstance(node, Array | Struct) and name in node.attrs:
            values = np.ravel(node.attrs[name])
            known = values.size and values.dtype.kind in "iuf" and (values == values[0]).all()
            return float(values[0]) if known and 0 <= values[0] < np.inf else None
    return None


def candidates(file: File, axes: str | Sequence[str] | None = None) -> list[Variable]:
    """What could be the channels: complex arrays, pairs of parts, arrays with a 'complex' axis."""
    found: list[Variable] = []
    with_axis: list[Variable] = []
    real = {}
    for name, node in walk(file.root):
        array = first_array(node)
        if array is None or (array is node and math.prod(array.shape) == 1):
            continue
        if any(isinstance(each, Array) and each.is_complex for each in elements(node)):
            found.append(name)
            continue
        real[name] = array.shape
        if 2 in array.shape:
            names = split_axes(axes or stated_axes(descend(file.root, name)) or "")
            fits = len(array.shape) <= len(names)
            if fits and ("complex", 2) in zip(names, array.shape, strict=False):
                with_axis.append(name)
    if "complex" in split_axes(axes or ""):
        return with_axis or found
    return [*found, *with_axis, *_split_pairs(real)]


def _split_pairs(shapes: dict[str, tuple[int, ...]]) -> list[tuple[str, str]]:
    """Arrays of one shape that are named like a real and an imaginary part."""
    swaps = [("real", "imag"), ("Real", "Imag"), ("re", "im"), ("Re", "Im"), ("r", "i"), ("R", "I")]
    pairs = [
        (name, name[: match.start()] + imag + name[match.end() :])
        for name in shapes
        for real, imag in swaps
        for match in re.finditer(real, name)
    ]
    return [(real, imag) for real, imag in pairs if shapes[real] == shapes.get(imag)]


def first_array(node: Node) -> Array | None:
    arrays = (each for each in elements(node) if isinstance(each, Array))
    return next((array for array in arrays if 0 not in array.shape), None)


def elements(node: Node) -> Iterator[Node]:
    return map(node.child, range(node.size)) if isinstance(node, Cell) else iter([node])


def only_candidate(file: File, axes: str | Sequence[str] | None) -> str:
    found = candidates(file, axes)
    if len(found) == 1 and isinstance(found[0], str):  # a pair is only a guess from its names
        return found[0]
    if len(found) > 1:
        names = [each if isinstance(each, str) else f"({', '.join(each)})" for each in found]
        raise ChannelFileError(
            f"several variables could be the channels: {listing(names)}; "
            f"choose one with {option('variable')}"
        )
    raise ChannelFileError(why_no_channels(file))


def why_no_channels(file: File) -> str:
    real = []
    for name, node in walk(file.root):
        first = next(elements(node), None)
        if isinstance(first, Unreadable) and first.may_hide_channels:
            return f"{name} is {first.reason}"
        real += [name] if first_array(node) else []
    if real:
        return f"holds only real arrays ({listing(real)}); {REAL_CURE}"
    return "holds no channels: there is no numeric array in it"

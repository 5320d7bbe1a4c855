"""The links in a cell or struct array, however deep they lie in it."""

from dataclasses import dataclass

from ._errors import ChannelFileError, check_count, listing, option
from ._limits import MAX_ELEMENTS
from ._nodes import Array, Cell, Node, Route, Struct, Unreadable, is_empty, leaves
from ._source import Shape


@dataclass
class Contents:
    count: int
    shapes: list[Shape]  # of each element; just one if they cannot differ
    is_complex: bool  # any element: MATLAB drops an imaginary part that is zero
    routes: list[Route] | None = None  # None unless cells hold cells


def describe(node: Node, name: str) -> Contents:
    """The arrays in the variable `name`, which must hold nothing else."""
    if isinstance(node, Cell) and node.alike and isinstance(first := node.child(0), Array):
        return Contents(node.size, [first.shape], first.is_complex)
    shapes, routes = [], []
    complex_cells: set[Route] = set()
    real_cells: dict[Route, Array] = {}
    for route, element in leaves(node, every=True):
        if not isinstance(element, Array):
            raise _not_an_array(element, name, route)
        shapes.append(element.shape)
        routes.append(route)
        check_count(len(routes), f"or more elements in {name}", MAX_ELEMENTS)
        if element.is_complex:
            complex_cells.add(route[:-1])
            real_cells.pop(route[:-1], None)
        elif not is_empty(element) and route[:-1] not in complex_cells:
            real_cells.setdefault(route[:-1], element)
    # A cell of positions or labels beside the channels must not pass for more links.
    for route, element in real_cells.items():
        if complex_cells and not element.starts_with_zeros():
            raise ChannelFileError(
                f"{_element(name, route)} holds real arrays, unlike other cells in it; name the "
                f"cell with the channels in {option('variable')}, as in NAME[0]"
            )
    nested = any(len(route) > 1 for route in routes)
    return Contents(len(shapes), shapes, bool(complex_cells), routes if nested else None)


def _element(name: str, route: Route) -> str:
    return f"element {', '.join(map(str, route))} of {name}" if route else name


def _not_an_array(element: Node, name: str, route: Route) -> ChannelFileError:
    where = _element(name, route)
    if isinstance(element, Struct):
        return ChannelFileError(
            f"{where} is a struct with the fields {listing(list(element.names))}; "
            f"name one in {option('variable')}, as in {name}.FIELD"
        )
    if isinstance(element, Unreadable):
        return ChannelFileError(f"{where} is {element.reason}")
    cure = f"; name one element in {option('variable')}, as in NAME[0]" if route else ""
    return ChannelFileError(f"{where} is text, not a numeric array{cure}")


class CellReader:
    """Finds elements by their route, and keeps the inner cells that it passed last."""

    def __init__(self, cell: Cell) -> None:
        self.cells: dict[Route, Node] = {(): cell}

    def at(self, route: Route) -> Node:
        if route in self.cells:
            return self.cells[route]
        parent = self.at(route[:-1])
        assert isinstance(parent, Cell)
        node = parent.child(route[-1])
        if isinstance(node, Cell):  # opening one takes time in proportion to its size
            if len(self.cells) > 256:
                self.cells = {(): self.cells[()]}
            self.cells[route] = node
        return node

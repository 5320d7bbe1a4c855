"""Write channels the way each tool does, straight from the formats' descriptions.

Values are given as MATLAB would hold them: an array, text, a dict (struct), a list (cell array)
or a StructArray.
"""

import itertools

import h5py
import numpy as np
import scipy.io

AXES = "link snapshot subcarrier rx tx"
MATLAB_AXES = "rx tx subcarrier snapshot link"


class StructArray(list):
    """A list of dicts with the same keys."""

    def fields(self):
        return {name: [element[name] for element in self] for name in self[0]}


def channels(shape=(3, 4, 5, 2, 6), seed=0):
    rng = np.random.default_rng(seed)
    return (2e-5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))).astype(np.complex64)


def in_matlab_order(h):
    """(link, snapshot, subcarrier, rx, tx) as MATLAB_AXES, or one link without its last axis."""
    return h.transpose(3, 4, 2, 1, 0) if h.ndim == 5 else h.transpose(2, 3, 1, 0)


def _as_matlab_holds(values):
    values = np.atleast_2d(values)
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    return values


def _compound(values):
    if not np.iscomplexobj(values):
        return values
    result = np.empty(values.shape, [("real", values.real.dtype), ("imag", values.real.dtype)])
    result["real"], result["imag"] = values.real, values.imag
    return result


def write_hdf5(path, variables, axes=None, **storage):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            data = file.create_dataset(name, data=values, **storage)
            if axes:
                data.attrs["axes"] = axes
    return path


def write_mat5(path, variables, compress=False):
    def convert(value):
        if isinstance(value, StructArray):
            result = np.empty((1, len(value)), [(name, object) for name in value[0]])
            for name, column in value.fields().items():
                result[name] = convert(column)
            return result
        if isinstance(value, list):
            result = np.empty((1, len(value)), object)
            for index, element in enumerate(value):
                result[0, index] = convert(element)
            return result
        if isinstance(value, dict):
            return {name: convert(field) for name, field in value.items()}
        return value if isinstance(value, str) else _as_matlab_holds(value)

    with open(path, "wb") as stream:
        scipy.io.savemat(stream, convert(variables), do_compression=compress)
    return path


def write_mat7(path, variables):
    return write_mat5(path, variables, compress=True)


def write_mat73(path, variables):
    numbers = itertools.count()

    def references(group, name, elements):
        store = group.file.require_group("#refs#")
        targets = [put(store, str(next(numbers)), element).ref for element in elements]
        return group.create_dataset(name, data=np.array(targets, h5py.ref_dtype)[:, None])

    def put(group, name, value):
        if isinstance(value, StructArray):
            item, kind = group.create_group(name), "struct"
            for field, column in value.fields().items():
                references(item, field, column)
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(item, field, content)
        elif isinstance(value, list):
            item, kind = references(group, name, value), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            item, kind = group.create_dataset(name, data=codes), "char"
        elif np.size(value) == 0:
            item, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            item.attrs["MATLAB_empty"] = 1
        else:
            stored = _compound(_as_matlab_holds(value).T)
            item, kind = group.create_dataset(name, data=stored, compression=3), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def write_octave(path, variables):
    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = 1
        if isinstance(value, StructArray | dict):
            is_array = isinstance(value, StructArray)
            kind, inner = "struct" if is_array else "scalar struct", group.create_group("value")
            for field, content in (value.fields() if is_array else value).items():
                put(inner, field, content)
        elif isinstance(value, list):
            kind, inner = "cell", group.create_group("value")
            inner["dims"] = [len(value), 1]
            for index, element in enumerate(value):
                put(inner, f"_{index}", element)
        elif isinstance(value, str):
            kind, group["value"] = "sq_string", np.frombuffer(value.encode(), np.int8)[:, None]
        elif np.size(value) == 0:
            kind, group["value"] = "null_matrix", [0, 0]
            group.attrs["OCTAVE_EMPTY_MATRIX"] = 1
        else:
            kind = "complex matrix" if np.iscomplexobj(value) else "matrix"
            group["value"] = _compound(_as_matlab_holds(value).T)
        group["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)
    return path


MATLAB_WRITERS = [write_mat5, write_mat7, write_mat73, write_octave]


def random_paths(seed, counts=(3, 3), shared=False, rx=2, tx=4):
    """Per snapshot, coefficients (rx, tx, path) and delays that broadcast against them."""
    rng = np.random.default_rng(seed)
    return [
        (
            channels((rx, tx, count), rng),
            rng.uniform(0, 5e-6, (1, 1, count) if shared else (rx, tx, count)).astype(np.float32),
        )
        for count in counts
    ]


def write_quadriga_lib(path, slots, grid=None, empty_groups=False):
    """`slots` holds None or (frequency, paths). Groups are numbered against the slots' order.

    Like quadriga-lib 0.12, it writes nothing for a snapshot without paths. With `empty_groups`
    it writes empty arrays there, which that library's source does as well in other versions.
    """
    grid = (*(grid or [len(slots)]), 1, 1, 1)[:4]
    with h5py.File(path, "w") as file:
        order = [len(slots) - i if slot else 0 for i, slot in enumerate(slots)]
        file["Order"] = np.pad(np.uint32(order), (0, np.prod(grid) - len(order)))
        file["ChannelDims"], file["Version"] = np.uint32(grid), np.uint32(2)
        for number, slot in zip(order, slots, strict=True):
            if not slot:
                continue
            group, (frequency, paths) = file.create_group(f"channel_{number}"), slot
            rx, tx = paths[0][0].shape[:2] if paths else (0, 0)
            for name, count in {"NumSnap": len(paths), "NumRx": rx, "NumTx": tx}.items():
                group.attrs[name] = np.uint32(count)
            group.attrs["CenterFrequency"] = np.float32(np.nan if np.ndim(frequency) else frequency)
            if np.ndim(frequency):
                group["CenterFrequency"] = np.float32(frequency)
            for index, (coefficients, delays) in enumerate(paths):
                if coefficients.size or empty_groups:
                    snapshot = group.create_group(f"Snap_{index}") if len(paths) > 1 else group
                    snapshot.attrs["NumPath"] = np.uint32(coefficients.shape[2])
                    snapshot["coeff_re"] = coefficients.T.real
                    snapshot["coeff_im"] = coefficients.T.imag
                    snapshot["delay"] = delays.T
    return path


def mat_save_variables(slots):
    variables = {"ChannelDims": np.array([len(slots), 1, 1, 1])}
    variables["Order"] = np.uint16([*range(1, len(slots) + 1), 0, 0])
    for number, slot in enumerate(slots, 1):
        prefix = f"channel_{number:05d}_"
        variables[prefix + "Name"] = "Tx0001_Rx0001"
        if slot:
            coefficients, delays = (np.stack(part, -1) for part in zip(*slot[1], strict=True))
            variables[prefix + "CenterFrequency"] = np.float32(slot[0])
            variables[prefix + "Coeffs"] = coefficients
            variables[prefix + "Delays"] = delays[0, 0] if delays.shape[:2] == (1, 1) else delays
    return variables

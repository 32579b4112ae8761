"""One array as zarr 3 files: its metadata, and chunks of whole rows with a CRC32C each.

zarr itself spends milliseconds on each array and copies each chunk several times, which comes to
more than a star's fits. Chunks are not compressed, because bootstraps are noise and shrink by only
a fifth. Tests read every array with zarr.
"""

from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from corrpipe.core.arrays import Array

_CHUNK_BYTES = 4 * 2**20
_FILL = {"f": "NaN", "i": -1, "b": False, "U": ""}
_CRC = {"name": "crc32c"}
_NUMBER_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, _CRC]
_TEXT_CODECS = [{"name": "vlen-utf8", "configuration": {}}, _CRC]


class Variable(NamedTuple):
    """An array with the names of its axes; a coordinate labels the other variables."""

    dimensions: tuple[str, ...]
    values: Array
    units: str = ""
    is_coordinate: bool = False


def _chunk_rows(values: Array) -> int:
    """Equal shares, since the last chunk is padded to the size of the others."""
    n_chunks = max(-(-values.nbytes // _CHUNK_BYTES), 1)
    return max(-(-len(values) // n_chunks), 1)


def chunk_name(number: int, n_dimensions: int) -> str:
    return f"c.{number}" + ".0" * (n_dimensions - 1)


def array_metadata(variable: Variable) -> dict[str, Any]:
    values = variable.values
    is_text = values.dtype.kind == "U"
    chunks = [_chunk_rows(values), *(max(size, 1) for size in values.shape[1:])]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": "string" if is_text else values.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": _FILL[values.dtype.kind],
        "codecs": _TEXT_CODECS if is_text else _NUMBER_CODECS,
        "dimension_names": variable.dimensions,
        "attributes": {"units": variable.units} if variable.units else {},
    }


def chunk_shape(metadata: dict[str, Any]) -> list[int]:
    return metadata["chunk_grid"]["configuration"]["chunk_shape"]


def _encode_text(values: Array) -> bytes:
    """vlen-utf8: the count, then each string's length and bytes."""
    encoded = [text.encode() for text in values.ravel().tolist()]
    items = b"".join(len(item).to_bytes(4, "little") + item for item in encoded)
    return len(encoded).to_bytes(4, "little") + items


def encode_chunks(values: Array) -> dict[str, list[Any]]:
    """The pieces of each chunk's file, by name. Numbers are not copied."""
    files, rows = {}, _chunk_rows(values)
    for number, start in enumerate(range(0, len(values) if values.size else 0, rows)):
        part = values[start : start + rows]
        if len(part) < rows:
            part = np.concatenate([part, np.zeros_like(values[: rows - len(part)])])
        content: Any = (
            _encode_text(part)
            if values.dtype.kind == "U"
            else np.ascontiguousarray(part, values.dtype.newbyteorder("<")).ravel().view(np.uint8)
        )
        crc = google_crc32c.value(content).to_bytes(4, "little")
        files[chunk_name(number, values.ndim)] = [content, crc]
    return files


def _decode_text(content: bytes) -> list[str]:
    texts, end = [], 4
    for _ in range(int.from_bytes(content[:4], "little")):
        start = end + 4
        end = start + int.from_bytes(content[end:start], "little")
        texts.append(content[start:end].decode())
    return texts


def decode_chunk(content: bytes, metadata: dict[str, Any]) -> Array | None:
    """A chunk, padding included, and read-only; None if its codecs are not those written here."""
    if metadata["codecs"] == _TEXT_CODECS:
        return np.array(_decode_text(content), object).reshape(chunk_shape(metadata))
    if metadata["codecs"] != _NUMBER_CODECS:
        return None
    dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
    return np.ndarray(chunk_shape(metadata), dtype, content)

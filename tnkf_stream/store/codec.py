"""States as bytes: a header, a JSON tree, then raw arrays. Decoding runs no stored code.

>>> decode(encode({"labels": [(1, "a"), b"x"], "weights": np.arange(3.0)}))
{'labels': [(1, 'a'), b'x'], 'weights': array([0., 1., 2.])}
"""

import json
import math
import re
import struct
import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.store.scalars import READERS, SPELLINGS

MAGIC = b"TNKF"
CODEC_VERSION = 1
MAX_DEPTH = 64

# The checksum covers the version too, so that a flipped bit is not taken for a newer format.
_SEAL = struct.Struct("<4sI")  # magic, CRC-32 of all that follows
_LAYOUT = struct.Struct("<IQ")  # codec version, length of the JSON tree
_TREE_START = _SEAL.size + _LAYOUT.size
_COLLECTIONS: dict[str, type] = {"$tuple": tuple, "$set": set, "$frozenset": frozenset}
_COLLECTION_TAGS = {kind: tag for tag, kind in _COLLECTIONS.items()}
_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)  # `MAX_DEPTH` sees to that.
_DTYPE = re.compile(r"[<|]([biufcSU][1-9]\d{0,8}|[mM]8(\[\w+\])?)")


class DamageError(StoreError):
    """Stored bytes that are not what was written."""


def encode(state: State) -> bytes:
    """Return the state's bytes, or raise InputError if it holds a value of an unknown type."""
    return b"".join(encode_in_pieces(state))


def encode_in_pieces(state: State) -> list[memoryview]:
    """Return the bytes of `encode` as views, which share their memory with the state's arrays."""
    encoder = _Encoder()
    tree = _JSON.encode(encoder.tree(state, 0)).encode("ascii")
    pieces: list[Any] = [_LAYOUT.pack(CODEC_VERSION, len(tree)), tree, *encoder.buffers]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return [memoryview(piece) for piece in (_SEAL.pack(MAGIC, checksum), *pieces)]


def verify(data: bytes) -> None:
    """Raise DamageError unless these are the bytes that `encode` returned."""
    if not isinstance(data, bytes) or len(data) < _TREE_START:
        raise DamageError("its data is missing or cut short")
    if _SEAL.unpack_from(data) != (MAGIC, zlib.crc32(memoryview(data)[_SEAL.size :])):
        raise DamageError("its checksum does not match")


def decode(data: bytes) -> State:
    """Return the state, with fresh writable arrays."""
    verify(data)
    version, length = _LAYOUT.unpack_from(data, _SEAL.size)
    if version > CODEC_VERSION:
        raise StoreError(
            f"the state has encoding version {version}, but this release reads up to "
            f"{CODEC_VERSION}: upgrade tnkf-stream"
        )
    end = _TREE_START + length
    try:
        decoder = _Decoder(memoryview(data)[end:])
        state = json.loads(data[_TREE_START:end].decode("ascii"), object_hook=decoder.value)
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
        struct.error,
    ) as error:
        raise DamageError(f"its data is malformed ({type(error).__name__})") from error
    if type(state) is not dict or end + decoder.offset != len(data):
        raise DamageError("its data is malformed")
    return state


class _Encoder:
    def __init__(self) -> None:
        self.buffers: list[bytes | NDArray[np.uint8]] = []

    def tree(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if (
            kind is str
            or kind is bool
            or value is None
            or (kind is float and math.isfinite(value))
            or (kind is int and abs(value) < 2**63)
        ):
            return value
        if kind is np.ndarray:
            return {"$array": self._array(value)}
        if kind is bytes:
            self.buffers.append(value)
            return {"$bytes": len(value)}
        if kind in SPELLINGS:
            return {SPELLINGS[kind].tag: SPELLINGS[kind].write(value)}
        if isinstance(value, np.generic):
            return {"$scalar": self._array(np.asarray(value))}
        if depth >= MAX_DEPTH:
            raise InputError(f"cannot store a value that is nested more than {MAX_DEPTH} deep")
        return self._container(value, depth + 1)

    def _container(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is list:
            return [self.tree(each, depth) for each in value]
        if kind in _COLLECTION_TAGS:
            return {_COLLECTION_TAGS[kind]: [self.tree(each, depth) for each in value]}
        if kind is not dict:
            raise InputError(
                f"cannot store a value of type {kind.__name__}: use labels and names that are "
                "numbers, text, bytes, dates, times, UUIDs, or tuples or frozensets of those"
            )
        if all(type(key) is str and key[:1] != "$" for key in value):
            return {key: self.tree(each, depth) for key, each in value.items()}
        return {"$dict": [[self.tree(part, depth) for part in pair] for pair in value.items()]}

    def _array(self, array: NDArray[Any]) -> list[Any]:
        dtype = _stored_dtype(array.dtype)
        # BLAS rounds differently for the two layouts, so a resumed model needs the one it had.
        order: Any = "F" if array.flags.fnc else "C"
        self.buffers.append(array.astype(dtype, copy=False).ravel(order).view(np.uint8))
        return [dtype.str, array.shape, order]


@lru_cache(64)
def _stored_dtype(own: np.dtype[Any]) -> np.dtype[Any]:
    if not _DTYPE.fullmatch((dtype := own.newbyteorder("<")).str):
        raise InputError(f"cannot store an array of dtype {own}")
    return dtype


@lru_cache(64)
def _dtypes_named(spelled: str) -> tuple[np.dtype[Any], np.dtype[Any]]:
    """Return the type as it is stored, and as this machine holds it."""
    if not _DTYPE.fullmatch(spelled):
        raise ValueError("not an array")
    return np.dtype(spelled), np.dtype(spelled).newbyteorder("=")


class _Decoder:
    """Buffers lie in the order of their tags, so none can be claimed twice."""

    def __init__(self, buffers: memoryview) -> None:
        self.buffers = buffers
        self.offset = 0

    def value(self, node: dict[str, Any]) -> Any:
        if len(node) != 1:
            return node
        ((tag, content),) = node.items()
        if tag[:1] != "$":
            return node
        if tag == "$array":
            return self._array(*content)
        if tag == "$scalar":
            return self._array(*content)[()]
        if tag == "$bytes":
            return bytes(self._take(content))
        if tag == "$dict":
            return dict(content)
        return _COLLECTIONS[tag](content) if tag in _COLLECTIONS else READERS[tag](content)

    def _array(self, spelled: str, shape: list[int], order: Any) -> NDArray[Any]:
        stored, own = _dtypes_named(spelled)
        for length in shape:
            if type(length) is not int or length < 0:
                raise ValueError("not an array")
        flat = np.frombuffer(self._take(math.prod(shape) * stored.itemsize), stored)
        return flat.reshape(shape, order=order).astype(own, order=order)

    def _take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.buffers) - self.offset:
            raise ValueError("past the end")
        self.offset += size
        return self.buffers[self.offset - size : self.offset]

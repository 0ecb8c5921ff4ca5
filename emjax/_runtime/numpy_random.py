"""JAX's default random generator in NumPy, bit for bit. A key is held as one 64-bit number.

It is Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import math
from typing import Any

import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def packed(words: np.ndarray) -> np.ndarray:
    """Keys, from their two words on a last axis."""
    return _joined(words[..., 0], words[..., 1])


def unpacked(keys: np.ndarray) -> Any:
    return np.stack(_words(keys), -1)


def seeded(seed: np.ndarray) -> np.ndarray:
    return seed.astype(np.uint64 if seed.itemsize == 8 else np.uint32).astype(np.uint64)


def folded_in(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return _joined(*_encrypted(keys, numbers.astype(np.uint32).astype(np.uint64)))


def split(keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return _joined(*_counted(keys, shape))


def bits(keys: np.ndarray, shape: tuple[int, ...], width: int) -> np.ndarray:
    high, low = _counted(keys, shape)
    return _joined(high, low) if width == 64 else (high ^ low).astype(f"uint{width}")


def _counted(keys: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, Any]:
    counters = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return _encrypted(keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _encrypted(keys: np.ndarray, counters: np.ndarray) -> tuple[Any, Any]:
    (first, second), (left, right) = _words(keys), _words(counters)
    schedule = first, second, first ^ second ^ _PARITY
    left, right = left + first, right + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def _words(numbers: np.ndarray) -> tuple[Any, Any]:
    return (numbers >> 32).astype(np.uint32), numbers.astype(np.uint32)


def _joined(high: Any, low: Any) -> Any:
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)

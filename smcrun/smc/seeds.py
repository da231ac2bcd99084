"""Randomness keyed by what it is for, so that no number depends on workers or timing."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Seed:
    root: int
    path: tuple[str | int, ...] = ()

    def child(self, *keys: str | int) -> "Seed":
        return Seed(self.root, (*self.path, *keys))

    def integer(self, bits: int = 63) -> int:
        name = "/".join(map(str, (self.root, *self.path)))
        return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=16).digest()) >> 128 - bits

    def rng(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(self.integer(128)))

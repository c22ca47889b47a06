"""One root seed, and the independent streams that branch from it."""

import hashlib
import secrets
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

Rng = int | torch.Generator | np.random.Generator | None
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Seeds:
    """Random streams named by labels, so that none depends on how much another has been used."""

    root: int

    @classmethod
    def from_rng(cls, rng: Rng) -> Self:
        """Seeds from a user's `rng`. A generator is advanced by one draw."""
        if rng is None:
            return cls(secrets.randbits(48))
        if isinstance(rng, torch.Generator):
            return cls(int(torch.randint(2**48, (), generator=rng, device=rng.device)))
        if isinstance(rng, np.random.Generator):
            return cls(int(rng.integers(2**48)))
        if isinstance(rng, Integral) and not isinstance(rng, bool) and rng >= 0:
            return cls(int(rng))
        raise InputError(f"rng must be an int (0 or more), a Generator or None; got {rng!r}.")

    def seed(self, *labels: str | int) -> int:
        """The 63-bit seed of the stream with these labels."""
        digest = hashlib.blake2b(repr((self.root, *labels)).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") >> 1

    def generator(self, *labels: str | int, device: torch.device = CPU) -> torch.Generator:
        """A new generator at the start of the stream with these labels."""
        return torch.Generator(device).manual_seed(self.seed(*labels))


def keyed_uniforms(keys: Tensor, positions: Tensor) -> Tensor:
    """Float64 uniforms in (0, 1) that depend only on integer keys and positions, which broadcast.

    Any part of any stream can be read again in any batch, which a generator with state cannot do.
    The function is Steele, Lea and Flood's SplitMix64.
    """
    bits = _mix(_mix(keys.clone()) + (positions + 1) * _signed(0x9E3779B97F4A7C15))
    return (bits.bitwise_and_(2**52 - 1).double() + 0.5) / 2**52


def _mix(bits: Tensor) -> Tensor:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        # The mask turns torch's arithmetic shift into a logical one.
        bits.bitwise_xor_((bits >> shift).bitwise_and_(2 ** (64 - shift) - 1)).mul_(_signed(factor))
    return bits


def _signed(word: int) -> int:
    return word - 2**64 if word >= 2**63 else word

"""Means, paired gains and their 95 % intervals, gathered one chunk at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wpmec_pyomo.physics._schemes import EQUAL_TIME, LOCAL_ONLY
from wpmec_pyomo.studies.sweeps._chunks import Chunk


class Moments:
    """For one value: the bits of each scheme, and each scheme's paired gain over each other."""

    def __init__(self, schemes: Sequence[str]) -> None:
        self.schemes, self.count = list(schemes), 0
        # Column 0 holds the bits, and column 1 + j the gain over scheme j.
        self.mean = np.zeros((len(schemes), 1 + len(schemes)))
        self.squares = np.zeros_like(self.mean)
        self.uncertified = np.zeros(len(schemes), int)

    def add(self, chunk: Chunk) -> None:
        """An uncertified draw counts with the feasible bits that it has."""
        bits = chunk.total_bits[..., None]
        samples = np.concatenate([bits, bits - chunk.total_bits[:, None]], axis=2)
        count, mean = len(samples), samples.mean(axis=0)
        shift, share = mean - self.mean, count / (self.count + count)
        self.squares += ((samples - mean) ** 2).sum(axis=0) + shift**2 * self.count * share
        self.mean += shift * share
        self.count += count
        self.uncertified += (~chunk.certified).sum(axis=0)

    def rows(self) -> list[dict[str, Any]]:
        from scipy.special import stdtrit

        freedom = self.count - 1 or math.nan  # One draw gives no interval.
        half = stdtrit(freedom, 0.975) * np.sqrt(self.squares / (freedom * self.count))
        table = np.stack([self.mean, self.mean - half, self.mean + half], axis=2)
        rows = []
        for scheme, own, uncertified in zip(self.schemes, table, self.uncertified, strict=True):
            row = dict(
                zip(("scheme", "mean_bits", "ci_low", "ci_high"), (scheme, *own[0]), strict=True)
            )
            row |= {"draws": self.count, "uncertified": int(uncertified)}
            for benchmark in (EQUAL_TIME, LOCAL_ONLY):
                if benchmark in self.schemes:
                    name = f"gain_over_{benchmark.replace('-', '_')}"
                    names = (name, f"{name}_ci_low", f"{name}_ci_high")
                    row |= zip(names, own[1 + self.schemes.index(benchmark)], strict=True)
            rows.append(row)
        return rows

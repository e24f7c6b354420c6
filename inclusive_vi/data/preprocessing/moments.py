"""Means and population sds of columns, gathered a chunk at a time."""

import numpy as np


class Moments:
    """Merges chunks by the update of Chan, Golub and LeVeque (1979). NaN cells are skipped."""

    def __init__(self, columns: int) -> None:
        self.rows = 0
        self.present = np.zeros(columns)
        self.mean = np.zeros(columns)
        self.squares = np.zeros(columns)
        self.lowest = np.full(columns, np.inf)
        self.highest = np.full(columns, -np.inf)

    @np.errstate(over="ignore", invalid="ignore")  # the caller refuses what is not finite
    def add(self, chunk: np.ndarray) -> None:
        if not len(chunk):
            return
        absent = np.isnan(chunk)
        holes = absent.any()
        present = len(chunk) - absent.sum(0) if holes else np.full(chunk.shape[1], len(chunk))
        mean = (np.nansum(chunk, 0) if holes else chunk.sum(0)) / np.maximum(present, 1)
        deviations = chunk - mean
        if holes:
            deviations[absent] = 0.0
        share = present / np.maximum(self.present + present, 1)
        self.squares += np.einsum("ij,ij->j", deviations, deviations)
        self.squares += (mean - self.mean) ** 2 * self.present * share
        self.mean += (mean - self.mean) * share
        self.present += present
        self.rows += len(chunk)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(chunk, 0))
        self.highest = np.fmax(self.highest, np.fmax.reduce(chunk, 0))

    @property
    def varies(self) -> np.ndarray:
        """Beyond rounding: standardising 0.3 against 0.1 + 0.2 would make a feature of noise."""
        return self.highest - self.lowest > 4 * np.finfo(float).eps * np.abs(self.mean)

    @property
    def scale(self) -> np.ndarray:
        """The sd once missing cells hold the mean, or 1 for a constant."""
        return np.where(self.varies, np.sqrt(self.squares / max(self.rows, 1)), 1.0)

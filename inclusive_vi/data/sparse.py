"""Sparse matrices as rows that are made dense a batch at a time."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.padding import fill_padding
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.randomness import Noise

_MOST_NUMBERS = 2**23  # that are dense at once, in a pass over all rows


def is_sparse(values: Any) -> bool:
    if isinstance(values, Tensor):
        return values.layout != torch.strided
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def as_rows(tensors: Mapping[str, Any], floats: bool = False) -> Rows:
    """Of tensors and sparse matrices. With `floats`, a sparse matrix of integers gives floats."""
    if any(map(is_sparse, tensors.values())):
        return SparseRows(tensors, floats)
    rows = Rows(fill_padding(tensors))
    rows.unfilled = tensors
    return rows


def _by_row(name: str, values: Any) -> Any:
    """As SciPy's CSR, from which some rows are taken at a cost that does not grow with the others."""
    from scipy.sparse import csr_array

    if values.ndim != 2 or (isinstance(values, Tensor) and values.dense_dim()):
        raise InclusiveVIError(f"The sparse '{name}' must be a matrix, (rows, columns). Reshape it.")
    if not isinstance(values, Tensor):
        return csr_array(values)
    matrix = values.detach().cpu().to_sparse_csr()
    parts = (matrix.values(), matrix.col_indices(), matrix.crow_indices())
    return csr_array(tuple(part.numpy() for part in parts), tuple(matrix.shape))


class SparseRows(Rows):
    """A batch is what the dense matrices would give. `tensors` holds only those that were given dense."""

    def __init__(self, tensors: Mapping[str, Any], floats: bool = False) -> None:
        super().__init__({name: values for name, values in tensors.items() if not is_sparse(values)})
        self.matrices = {name: _by_row(name, values) for name, values in tensors.items() if is_sparse(values)}
        self.floats = floats
        outlines = {name: torch.empty(values.shape, device="meta") for name, values in tensors.items()}
        self.count = Rows(outlines).count
        numbers = sum(math.prod(outline.shape[1:]) for outline in outlines.values())
        self._at_once = max(16, _MOST_NUMBERS // max(numbers, 1))

    def _gather(self, index: Tensor | slice) -> Batch:
        wanted, batch = index if isinstance(index, slice) else index.cpu().numpy(), super()._gather(index)
        for name, matrix in self.matrices.items():
            real = np.float32 if self.dtype == torch.float32 else np.float64
            dtype = real if self.floats else {"f": real, "b": np.bool_}.get(matrix.dtype.kind, np.int64)
            batch[name] = torch.from_numpy(matrix[wanted].astype(dtype).toarray())
        return batch if self.plain_mask else fill_padding(batch)

    def chunks(self, size: int) -> Iterator[Batch]:
        return super().chunks(min(size, self._at_once))

    def stand_in(self) -> Rows:
        sample = Rows(self.take(Noise("stand-in").permutation(self.count)[: self._at_once].sort().values))
        sample.dtype, sample.device = self.dtype, self.device
        return sample

"""The pattern of a linear function, by group testing.

Multiply by a vector that is zero outside some group of columns. If a row of the product is zero, that row has
no entry in the group. This holds whatever the sizes of the entries are, and whatever the function is made of.

Each row has a list of candidates, which are ranges of columns. A round throws the ranges into a few random
groups, takes a product for each group, and strikes out the candidates whose group gave zero. The ranges that
are left are then cut into shorter ones. So the products grow with the entries in a row, and only with the
logarithm of the size. At the end a colouring reads the remaining candidates, and drops those that are zero.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.modes import failure
from jaxcg.core.staging import compiled
from jaxcg.operators.probing.colouring import MOST_DENSE, column_colours, dense_rows, ones_on, row_numbers
from jaxcg.operators.probing.flat import Flat, on_columns

# Products are taken this many at a time. They then share the reading of indices.
_BATCH = 8
# Up to this many columns, a product for each is no more work than the rounds.
_FEW_COLUMNS = 256
# A function is dense if a typical column has more entries than this, or if it takes more products.
_LONGEST_COLUMN, _MOST_PRODUCTS = 600, 4000
# With twice as many groups as entries, a round strikes out 60% of a row's false candidates.
_GROUPS_PER_ENTRY, _FIRST_GROUPS = 2, 16
# A row with this many candidates for each group is heavy. If more than a few are, the groups are doubled.
# A row with four times as many is given up, and later read from the transpose.
_HEAVY, _FEW_ROWS = 4, 64
# Ranges are cut in four, or else in two, if the candidates are at most this multiple of the true ones.
_CUT_IN_FOUR, _CUT_IN_TWO = 1.45, 2.5
# A function such as an FFT leaves rounding errors in place of zeros, of at most this many epsilons.
_NOISE = 32
# A product is wrong if it is out by this many epsilons of its terms; or, if many are, by the second share,
# which allows for products in bfloat16.
_ROUNDINGS, _COARSE_ROUNDING = 1000, 0.03


class NotSparseError(ValueError):
    """A function has no sparse matrix that could be found. The message says why."""


class Prober:
    """Takes products with a concrete function, for the host."""

    def __init__(self, A: Flat) -> None:
        image = jax.eval_shape(A.__call__, A.input)
        self.A, self.shape, self.dtype = A, (image.size, A.input.size), image.dtype
        self.products, self.epsilon = 0, float(jnp.finfo(image.dtype).eps)
        self._rng = np.random.default_rng(0)
        # Random factors keep entries from cancelling. Complex ones also show a map that conjugates.
        self._weights = self.random_vector()

    def random_vector(self) -> np.ndarray:
        size, dtype = self.shape[1], self.A.input.dtype
        phases = np.exp(6j * self._rng.random(size)) if dtype.kind == "c" else self._rng.choice([-1, 1], size)
        return (self._rng.uniform(1, 2, size) * phases).astype(dtype)

    def batches(
        self, groups: np.ndarray, weights: Any = None, transposed: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield the products for the groups 0, 1, 2, ..., as rows. A column in group -1 takes no part."""
        count = int(groups.max()) + 1
        on_device, weights = jax.device_put(
            (groups.astype(np.int32), self._weights if weights is None else weights)
        )
        launch = lambda first: _multiply(self.A, on_device, weights, jnp.int32(first), transposed=transposed)
        ahead = launch(0)
        for first in range(0, count, _BATCH):
            # The device works on the next batch while the host reads this one.
            ready, ahead = ahead, launch(first + _BATCH) if first + _BATCH < count else ahead
            self.products += _BATCH
            if not np.isfinite(batch := np.asarray(ready)[: count - first]).all():
                raise NotSparseError("its products are not finite")
            yield batch

    def is_finite(self) -> bool:
        """Tell whether the function's products are."""
        with contextlib.suppress(NotSparseError):
            return next(self.batches(np.zeros(self.shape[1], int))) is not None
        return False

    def matrix_on(self, pattern: Any, trusts: bool = False) -> Any:
        """Like `matrix`, but quicker if all entries lie within this pattern.

        If they do not, it searches for the others, unless it `trusts` the pattern.
        """
        is_apart = dense_rows(pattern)
        found = self.entries(_without_rows(pattern, is_apart))
        if not trusts and np.any(self.wrong_rows(found) & ~is_apart):
            return self.matrix()
        return self._with_rows(found, is_apart, 0.0)

    def matrix(self) -> Any:
        """Return the function's matrix, as a canonical CSR array."""
        import scipy.sparse

        rows, columns = self.shape
        if columns <= _FEW_COLUMNS:
            found = np.concatenate(list(self.batches(np.arange(columns)))).T / self._weights
            return self._repaired(scipy.sparse.csr_array(found), np.zeros(rows, bool), 0.0)
        noise = self._noise()
        candidates, is_apart = self._candidates(noise)
        is_apart |= dense_rows(candidates)
        return self._repaired(self.entries(_without_rows(candidates, is_apart), noise), is_apart, noise)

    def entries(self, pattern: Any, noise: float = 0.0) -> Any:
        """Return the matrix on a pattern without dense rows. Entries that are zero are left out."""
        colours, rows = column_colours(pattern), row_numbers(pattern)
        values, own = np.zeros(pattern.nnz, self.dtype), colours[pattern.indices]
        for number, batch in enumerate(self.batches(colours)):
            at = np.flatnonzero(own // _BATCH == number)
            values[at] = _without_noise(batch, noise)[own[at] % _BATCH, rows[at]]
        found = type(pattern)(
            (values / self._weights[pattern.indices], pattern.indices, pattern.indptr),
            pattern.shape,
            copy=True,
        )
        found.eliminate_zeros()
        return found

    def wrong_rows(self, matrix: Any, noise: float = 0.0) -> np.ndarray:
        """Tell in which rows the matrix differs from the function, on a random vector."""
        v = self.random_vector()
        (y,) = next(self.batches(np.zeros(len(v), int), v))
        error, terms = abs(y - matrix @ v) - _FEW_ROWS * noise * abs(y).max(), abs(matrix) @ abs(v)
        is_wrong = error > _ROUNDINGS * self.epsilon * terms
        return is_wrong if is_wrong.sum() <= _FEW_ROWS else error > _COARSE_ROUNDING * terms

    def _noise(self) -> float:
        """Look at a few columns. Return the share of a product's largest entry that counts as zero."""
        groups = np.full(self.shape[1], -1)
        groups[self._rng.choice(len(groups), _BATCH, replace=False)] = np.arange(_BATCH)
        batch = next(self.batches(groups))
        # A tall matrix has long columns even if its rows are short.
        longest = min(
            _LONGEST_COLUMN * max(1, self.shape[0] / self.shape[1]), max(self.shape[0] / 4, _FEW_ROWS)
        )
        for noise in 0.0, _NOISE * self.epsilon:
            if np.median(np.count_nonzero(_without_noise(batch, noise), axis=1)) <= longest:
                return noise
        raise NotSparseError("it is dense")

    def _candidates(self, noise: float) -> tuple[Any, np.ndarray]:
        """Return a pattern that holds all entries, but for the rows that were given up; and those rows."""
        import scipy.sparse

        def is_hit(groups: np.ndarray) -> np.ndarray:
            return np.concatenate([_without_noise(batch, noise) != 0 for batch in self.batches(groups)])

        # A range is all columns with one value of `column >> shift`.
        size, columns = self.shape[0], np.arange(self.shape[1])
        shift = int(np.ceil(np.log2(len(columns) / _FIRST_GROUPS)))
        hit, is_apart = is_hit(columns >> shift), np.zeros(size, bool)
        rows, ranges = (a.astype(np.int32) for a in np.nonzero(hit.T))
        while True:
            # Estimate each row's true ranges from the share of the groups that it met.
            count, lengths = len(hit), np.bincount(rows, minlength=size)
            true = np.minimum(-count * np.log1p(-hit.sum(axis=0) / (count + 0.5)), lengths)
            if (is_long := lengths > 4 * _HEAVY * count).any():
                is_apart |= is_long
                rows, ranges, true = rows[~is_long[rows]], ranges[~is_long[rows]], true * ~is_long
            excess, has_heavy_rows = (
                len(rows) / max(true.sum(), 1),
                np.sum(lengths > _HEAVY * count) > _FEW_ROWS,
            )
            if shift == 0 and excess <= _CUT_IN_FOUR and not has_heavy_rows:
                return scipy.sparse.csr_array(
                    (np.ones(len(rows), bool), (rows, ranges)), self.shape
                ), is_apart
            if self.products > _MOST_PRODUCTS or is_apart.sum() > MOST_DENSE:
                raise NotSparseError("it has too many long rows")
            bits = (
                0 if has_heavy_rows else min(shift, int(excess <= _CUT_IN_FOUR) + int(excess <= _CUT_IN_TWO))
            )
            shift -= bits
            rows = np.repeat(rows, 1 << bits)
            ranges = ((ranges << bits)[:, None] + np.arange(1 << bits, dtype=np.int32)).ravel()
            wanted = 2 * count if has_heavy_rows else _GROUPS_PER_ENTRY * np.quantile(true, 0.95)
            count = _BATCH * max(1, round(wanted / _BATCH))
            # The last range may reach beyond the last column.
            groups = (self._rng.permutation((columns[-1] >> shift) + 1) % count).astype(np.int32)
            hit = is_hit(groups[columns >> shift])
            stays = hit.ravel()[groups.take(ranges, mode="clip") * np.int64(size) + rows] & (
                ranges < len(groups)
            )
            rows, ranges = rows[stays], ranges[stays]

    def _repaired(self, matrix: Any, is_apart: np.ndarray, noise: float) -> Any:
        """Check the matrix. Read the rows that were set apart, or are wrong, from the transpose."""
        is_wrong = self.wrong_rows(matrix, noise) & ~is_apart
        if is_wrong.sum() > min(MOST_DENSE, len(is_wrong) // 2):
            raise NotSparseError("it is not linear")
        return self._with_rows(matrix, is_apart | is_wrong, noise)

    def _with_rows(self, matrix: Any, is_apart: np.ndarray, noise: float) -> Any:
        import scipy.sparse

        if not is_apart.any():
            return matrix
        if failure(self.A.transposed, jax.ShapeDtypeStruct((len(is_apart),), self.dtype)):
            raise NotSparseError("it has dense rows, and JAX cannot transpose it")
        groups, ones = np.where(is_apart, np.cumsum(is_apart) - 1, -1), np.ones(len(is_apart), self.dtype)
        parts = [
            scipy.sparse.csr_array(_without_noise(b, noise))
            for b in self.batches(groups, ones, transposed=True)
        ]
        spread = scipy.sparse.eye_array(len(is_apart), format="csc")[:, is_apart]
        whole = scipy.sparse.diags_array(1.0 * ~is_apart) @ matrix + spread @ scipy.sparse.vstack(parts)
        return scipy.sparse.csr_array(whole, dtype=self.dtype).sorted_indices()


def _without_rows(pattern: Any, is_left_out: np.ndarray) -> Any:
    pattern = ones_on(pattern)
    pattern.data &= ~is_left_out[row_numbers(pattern)]
    pattern.eliminate_zeros()
    return pattern


def _without_noise(batch: np.ndarray, noise: float) -> np.ndarray:
    return np.where(abs(batch) > noise * abs(batch).max(axis=1, keepdims=True), batch, 0) if noise else batch


@compiled
def _multiply(
    A: Flat, groups: jax.Array, weights: jax.Array, first: jax.Array, transposed: bool
) -> jax.Array:
    apply, numbers = A.transposed if transposed else A.__call__, first + jnp.arange(_BATCH, dtype=np.int32)
    vectors = jnp.where(groups[:, None] == numbers[None, :], weights[:, None], 0)
    return on_columns(apply, vectors).T

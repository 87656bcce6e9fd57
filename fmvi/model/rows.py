"""The tensors that models and guides are called with."""

from typing import Any

from torch import Tensor


class Rows:
    """Design rows and responses: a whole sample, or a minibatch that stands for one.

    Attributes:
        x: (B, P) centred and scaled columns. The first is the intercept.
        y: (B,) responses in the user's units, or None to draw them.
        n_total: the size of the sample that these rows stand for.
    """

    def __init__(self, x: Tensor, y: Tensor | None = None, *, n_total: int | None = None) -> None:
        self.x = x
        self.y = y
        self.n_total = len(x) if n_total is None else n_total

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        """Return a minibatch that stands for the same sample."""
        is_positions = isinstance(index, Tensor) and index.ndim == 1 and index.element_size() >= 4
        x = self.x.index_select(0, index) if isinstance(index, Tensor) and is_positions else self.x[index]
        return Rows(x, None if self.y is None else self.y[index], n_total=self.n_total)

    def to(self, device: Any, **options: Any) -> "Rows":
        """Return the rows on another device."""
        y = None if self.y is None else self.y.to(device, **options)
        return Rows(self.x.to(device, **options), y, n_total=self.n_total)

    def without_y(self) -> "Rows":
        """Return the same subjects with their responses hidden, as `Predictive` needs them."""
        return Rows(self.x, n_total=self.n_total)

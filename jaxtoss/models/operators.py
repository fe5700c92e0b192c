"""Linear operators L that know the basis in which LᵀL is diagonal.

Any other linear function serves as an operator too, but makes the linear step iterative.
"""

import abc
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import differences
from jaxtoss._numerics.arrays import as_float, as_real, einsum
from jaxtoss.models.structure import as_axes, from_front


class Diagonal(NamedTuple):
    """LᵀL in the Hartley basis along `axes` if `periodic`, and in the cosine basis if not."""

    values: Array
    """The eigenvalues, of length one along every other axis."""
    axes: tuple[int, ...] = ()
    periodic: bool = True
    separable: bool = True
    """Whether a transform of each axis in turn will do, or only a joint one."""
    exact: bool = True
    """If not, it is only close, and preconditions the iterative step."""


class Operator(eqx.Module):
    """A linear map from an array to an array, or to a tuple of them."""

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Array | tuple[Array, ...]: ...

    @abc.abstractmethod
    def diagonal(self, like: Array) -> Diagonal:
        """LᵀL for arrays of the shape and type of `like`."""


def _as_axes(axes: int | Iterable[int]) -> tuple[int, ...]:
    if not (given := as_axes(axes)):
        raise ValueError(f"expected one or more axes as whole numbers, got {axes!r}")
    return given


class Gradient(Operator):
    """∇x: the forward differences along each of `axes`, which wrap round if `periodic`.

    They come as a tuple, to each member of which a penalty applies; with `prox.prox_l1` that is
    the paper's TV. If `stacked` they come along a new first axis, as `prox.prox_l21` takes them.

    >>> Gradient(0)(jnp.array([1.0, 2.0, 4.0]))[0].tolist()
    [1.0, 2.0, 0.0]
    """

    axes: tuple[int, ...] = eqx.field(static=True, converter=_as_axes)
    periodic: bool = eqx.field(static=True, default=False, kw_only=True)
    stacked: bool = eqx.field(static=True, default=False, kw_only=True)

    def __call__(self, x: ArrayLike) -> Array | tuple[Array, ...]:
        edges = differences.gradient(x, self.axes, periodic=self.periodic)
        return jnp.stack(edges) if self.stacked else edges

    def diagonal(self, like: Array) -> Diagonal:
        axes = from_front(self.axes, like.ndim)
        values = differences.laplacian_spectrum(like, axes, periodic=self.periodic)
        return Diagonal(values, axes, self.periodic)


class Patches(Operator):
    """The patch of side `size` along `axes` that starts at each entry, along a new first axis.

    Patches wrap round, and are divided by the root of their length, so that LᵀL = I. A penalty's
    own `Split` along that first axis is a transform of the patches.

    >>> Patches(4, 0)(jnp.array([2.0, 4.0, 6.0, 8.0]))[:, 1].tolist()
    [2.0, 3.0, 4.0, 1.0]
    """

    size: int = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True, default=(0, 1), converter=_as_axes)

    def __check_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or self.size < 1:
            raise ValueError(f"a patch's size must be a whole number from 1, got {self.size!r}")

    def __call__(self, x: ArrayLike) -> Array:
        x = as_float(x)
        axes = from_front(self.axes, x.ndim)
        shifts = list(itertools.product(range(0, -self.size, -1), repeat=len(axes)))
        return jnp.stack([jnp.roll(x, shift, axes) for shift in shifts]) / len(shifts) ** 0.5

    def diagonal(self, like: Array) -> Diagonal:
        return Diagonal(jnp.ones((1,) * like.ndim, like.dtype))


class Blur(Operator):
    """k ∗ x along `axes`, for a centred kernel with one odd side an axis. It keeps the shape.

    Beyond its edges x wraps round if `periodic`, and is mirrored if not.

    >>> Blur(jnp.array([0.25, 0.5, 0.25]), 0)(jnp.array([4.0, 0.0, 0.0])).round(4)[:2].tolist()
    [3.0, 1.0]
    """

    kernel: Array = eqx.field(converter=lambda kernel: as_real(kernel, "the kernel"))
    axes: tuple[int, ...] = eqx.field(static=True, default=(0, 1), converter=_as_axes)
    periodic: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        shape = self.kernel.shape
        if len(shape) != len(self.axes) or not all(side % 2 for side in shape):
            raise ValueError(
                f"expected a kernel with an odd side for each of the axes {self.axes}, got {shape}"
            )

    def __call__(self, x: ArrayLike) -> Array:
        x = as_float(x)
        axes = from_front(self.axes, x.ndim)
        reach = {} if self.periodic else dict(zip(axes, self.kernel.shape, strict=True))
        margins = [reach.get(axis, 0) // 2 for axis in range(x.ndim)]
        padded = jnp.pad(x, [(margin, margin) for margin in margins], "symmetric")
        sizes = [padded.shape[axis] for axis in axes]
        response = self._response(
            x, [np.fft.fftfreq(n) for n in sizes[:-1]] + [np.fft.rfftfreq(sizes[-1])]
        )
        blurred = jnp.fft.irfftn(jnp.fft.rfftn(padded, axes=axes) * response, sizes, axes)
        return blurred[tuple(slice(m, m + n) for m, n in zip(margins, x.shape, strict=True))]

    def diagonal(self, like: Array) -> Diagonal:
        axes = from_front(self.axes, like.ndim)
        sizes = [like.shape[axis] for axis in axes]
        response = self._response(
            like, [np.arange(n) / (n if self.periodic else 2 * n) for n in sizes]
        )
        values = response.real**2 + response.imag**2
        # Mirrored, it is diagonal only for a symmetric kernel. Then one inner step is enough.
        return Diagonal(values, axes, self.periodic, not self.periodic, exact=self.periodic)

    def _response(self, like: Array, frequencies: list[np.ndarray]) -> Array:
        """The kernel's transform at these cycles a sample, shaped to broadcast against `like`."""
        response = jnp.asarray(self.kernel).astype(np.result_type(like.dtype, np.complex64))
        for side, cycles in zip(self.kernel.shape, frequencies, strict=True):
            waves = np.exp(-2j * np.pi * np.outer(np.arange(side) - side // 2, cycles))
            response = einsum("k...,kf->...f", response, waves.astype(response.dtype))
        others = (1,) * (like.ndim - response.ndim)
        return jnp.moveaxis(
            response.reshape(*response.shape, *others), range(len(self.axes)), self.axes
        )

"""Refusing a second derivative, where a rule for the first holds some of its inputs constant."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def last_derivative(x: Array, name: str) -> Array:
    """`x`, for use inside the derivative rule of `name`. Differentiating it raises an error."""
    # Reverse mode through a scan drops custom rules. `nextafter` has no derivative even then.
    if jnp.iscomplexobj(x):
        return lax.complex(lax.nextafter(x.real, x.real), lax.nextafter(x.imag, x.imag))
    return lax.nextafter(x, x)


@last_derivative.defjvp
def _refuse(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise ValueError(
        f"{name} has first derivatives only; for a second one, take differences of the gradient"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order(x: Array, name: str) -> Array:
    """The change of `x`, for a first-order expansion of `name`: zero, with the tangent of `x`."""
    return x - x


@first_order.defjvp
def _first_order_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = first_order(last_derivative(primals[0], name), name)
    return zero, (1 + zero) * tangents[0]

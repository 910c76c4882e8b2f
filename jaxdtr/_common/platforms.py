"""The platform that a program is being traced for, and the precision of products that suits it."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

# Unlike a ContextVar, this is part of the key under which JAX keeps what it has traced.
tracing_for = jax.make_user_context(None)


def is_accelerated() -> bool:
    """Whether this is traced for a GPU. Under a user's own ``jit``, JAX's default decides."""
    return (tracing_for.value or jax.default_backend()) != "cpu"


@contextmanager
def unrounded_products() -> Iterator[None]:
    """Within this, or under it as a decorator, products keep all the digits of their inputs.

    A GPU must be told so, or it rounds float32 to TF32. A CPU must not: it never rounds, and JAX
    0.12.2 compiles a product of the highest precision as a scalar loop, six times as slow.
    """
    with jax.default_matmul_precision("highest" if is_accelerated() else "default"):
        yield

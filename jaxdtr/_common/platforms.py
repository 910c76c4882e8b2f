"""The platform that a program is being traced for, which the batch layer tells the core."""

import jax

# Unlike a ContextVar, this is part of the key under which JAX keeps what it has traced.
tracing_for = jax.make_user_context(None)

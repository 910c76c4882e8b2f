"""Names for the arrays of code that runs both on the host and, in a simulation, on the device."""

from types import ModuleType

import numpy as np

AnyArray = np.ndarray  # or JAX's, which mirrors its interface
ArrayModule = ModuleType  # numpy or jax.numpy

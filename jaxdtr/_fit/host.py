"""Running the core on the host, as every single fit and every question asked of one does."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr.core._arrays import running_with


@contextmanager
def on_host() -> Iterator[None]:
    """Within this the core takes and gives NumPy arrays; see `core/_arrays.py`.

    It also serves as a decorator. Nothing within it may `call` a kernel that traces a whole fit.
    """
    with float64(), running_with(call):
        yield

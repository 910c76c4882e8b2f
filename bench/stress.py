"""Look for hangs in the batched path, over many sizes of model and chunk, each under a timeout.

Usage: python bench/stress.py
"""

import faulthandler
import time

import numpy as np

import jaxdtr as dtr

TIMEOUT = 300


def stress(parameters: int, chunk_sizes: tuple[int, ...], repeats: int) -> None:
    """Bootstrap a two-stage fit with this many last-stage parameters; all runs must agree."""
    rng, rows = np.random.default_rng(parameters), 300 + 15 * parameters
    data = {f"x{k}": rng.normal(size=rows) for k in range(max(1, parameters - 5))}
    terms = " + ".join(data)
    data |= {name: rng.choice([-1, 1], rows) for name in ("a1", "a2")}
    y = rng.logistic(size=rows) < data["x0"] + 0.3 * data["a2"]
    data |= {
        "y_star": y ^ (rng.random(rows) < 0.1),
        "y": np.where(rng.random(rows) < 0.6, y, np.nan),
    }
    fit = dtr.fit(
        data,
        [dtr.Stage("a1", terms), dtr.Stage("a2", f"{terms} + a1")],
        surrogate="y_star",
        outcome="y",
    )
    first = None
    for size in chunk_sizes * repeats:
        draws = fit.bootstrap(max(chunk_sizes), chunk_size=size, progress=False).draws
        first = draws if first is None else first
        np.testing.assert_allclose(draws, first, atol=1e-8)


if __name__ == "__main__":
    for count in (5, 10, 20, 35, 60, 100, 200):
        faulthandler.dump_traceback_later(TIMEOUT, exit=True)
        start = time.perf_counter()
        stress(count, (1, 3, 16, 64, 200, 256), repeats=3 if count <= 60 else 2)
        print(f"{count} parameters: no hang, in {time.perf_counter() - start:.0f} s", flush=True)
    faulthandler.cancel_dump_traceback_later()

"""Compile the batched kernels for a GPU that is not there, and read what XLA made of them.

It needs JAX's CUDA plugin and no device. A host callback cannot be compiled without one, and so
fails. Run it as ``python tests/cuda.py JOB CARD``.
"""

import json
import re
import sys
import tempfile
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
from jax.experimental import topologies

import jaxdtr as dtr
from jaxdtr._fit.batch import devices, kernel

CARDS = {  # compute capability, multiprocessors, gigabytes, and shared memory in kilobytes
    "H100": (9, 0, 132, 80, 228),
    "A100": (8, 0, 108, 80, 164),
    "RTX3060": (8, 6, 28, 12, 100),
}
DESCRIPTION = """platform_name: "CUDA" device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 12 minor: 9 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: {minor} }}
  core_count: {cores} fpus_per_core: 64 clock_rate_ghz: 1.4
  device_memory_size: {memory} memory_bandwidth: {bandwidth} l2_cache_size: {cache}
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {most_shared}
  shared_memory_per_core: {shared}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1536
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}"""
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]+)\((?:%|\)|\d|\{|-|t|f|i|n)")


def card(name):
    """The device to compile for, and a stand-in that has the memory that JAX would take of it."""
    major, minor, cores, gigabytes, shared = CARDS[name]
    memory, shared = gigabytes * 2**30, shared * 1024
    sizes = {"bandwidth": 25 * memory, "cache": memory // 2048, "most_shared": shared - 1024}
    text = DESCRIPTION.format(**locals(), **sizes)
    topology = topologies.get_topology_desc(name, "cuda", topology="1x1x1", target_config=text)
    stats = {"bytes_limit": 3 * memory // 4}
    return topology.devices[0], SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


def newton_launches(program):
    """The kernels that each loop of Newton's method launches in one turn, inner loops included."""
    computations, name = defaultdict(list), None
    for line in program.splitlines():
        if header := re.match(r"(?:ENTRY )?(%\S+) \(.*\{$", line):
            name = header[1]
        elif found := INSTRUCTION.match(line):
            computations[name].append((found[1], line))

    def parts(line):
        return re.findall(r"(?:condition|body|to_apply|calls)=(%[\w.-]+)", line)

    def launches(operation, line):
        if operation not in ("while", "call"):
            return operation not in NO_KERNEL
        return sum(launches(*each) for part in parts(line) for each in computations[part])

    def with_turns(operation, line):
        turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        return launches(operation, line) * (int(turns[1]) if turns else 1)

    def is_newton(line):
        (name,) = re.findall(r'op_name="([^"]*)"', line) or [""]
        inside = [text for part in parts(line) for _, text in computations[part]]
        return "newton_step" not in name and any(f"{name}/body/newton_step" in t for t in inside)

    loops = [line for lines in computations.values() for kind, line in lines if kind == "while"]
    return [
        sum(with_turns(*each) for part in parts(line) for each in computations[part])
        for line in loops
        if is_newton(line)
    ]


def findings(function, arrays, options, device):
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arrays)
    with tempfile.TemporaryDirectory() as folder:
        options = dict(options) | {"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"}
        compiled = jax.jit(function).lower(*shapes).compile(options)
        kernels = [path.read_text() for path in Path(folder).glob("*.ptx")]
    program = compiled.as_text()
    # A product that is left to cuBLAS has no PTX here, so its precision is read from the program.
    products = re.findall(r"= \(?f32.*__cublas.*", program)
    rounded = [text for text in products if '"HIGHEST","HIGHEST"' not in text]
    return {
        "kernels": len(kernels),
        "tf32": len(rounded) + sum(".tf32" in text for text in kernels),
        "scratch": compiled.memory_analysis().temp_size_in_bytes,
        "launches": newton_launches(program),
    }


class CompiledError(Exception):
    """Ends a job once its first kernel has been compiled."""


def check(work, name):
    """The findings on the first kernel that `work` would run on this card."""
    (device, sized), found = card(name), {}
    run, resident, usual = devices.KernelTask.run, kernel.Resident.on, kernel._program

    def sized_run(task, *arguments):
        found["estimate"] = task.shape(sized)[0] * task.cost.memory
        return run(task, *arguments)

    def program(function, static, arrays, options, target):
        if target is not sized:
            return usual(function, static, arrays, options, target)
        found.update(findings(partial(function, *static), arrays, options, device))
        raise CompiledError

    devices.slots, devices.KernelTask.run, kernel._program = lambda _: [sized], sized_run, program
    kernel.Resident.on = lambda shared, _: resident(shared, jax.devices("cpu")[0])
    with suppress(CompiledError):
        work()
    return found


@dtr.Method
def with_tf32(p, key):
    design, weights = p.stages[-1].design.astype("float32"), p.weights.astype("float32")
    return p.backwards(jax.numpy.dot(weights, design, precision="default") / 2000)


@dtr.Method
def with_callback(p, key):
    jax.debug.callback(lambda _: None, p.weights)
    return p.backwards(jax.numpy.zeros(9))


def paper_fit(**options):
    scenario = dtr.scenarios.two_stage(2000)
    return dtr.fit(scenario.sample(1), scenario.stages, surrogate="y_star", outcome="y", **options)


def wide(key, n, parameters):
    keys = jax.random.split(key, 4)
    x, a = jax.random.normal(keys[0], (32, n)), jax.random.rademacher(keys[1], (n,))
    y = jax.random.logistic(keys[2], (n,)) < x[0]
    flips, seen = jax.random.uniform(keys[3], (2, n))
    columns = {f"x{k}": column for k, column in enumerate(x)}
    return columns | {"a": a, "y": y, "y_star": y ^ (flips < 0.1), "validated": seen < 0.3}


def simulation(scenario, **options):
    return partial(dtr.simulate, scenario, 4096, methods=["mle"], **options)


def wide_scenario():
    stage = dtr.Stage("a", " + ".join(f"x{k}" for k in range(32)))
    return dtr.Scenario(wide, stage, n=2000, truth={(1, "Intercept"): 0})


JOBS = {
    "bootstrap": lambda: partial(paper_fit().bootstrap, 4096),
    "simulation": lambda: simulation(dtr.scenarios.two_stage(2000)),
    "nested": lambda: simulation(dtr.scenarios.two_stage(2000), bootstrap=500),
    "method": lambda: partial(paper_fit(method=dtr.methods.soft_threshold()).bootstrap, 4096),
    "wide": lambda: simulation(wide_scenario()),
    "tf32": lambda: partial(paper_fit(method=with_tf32).bootstrap, 4096),
    "callback": lambda: partial(paper_fit(method=with_callback).bootstrap, 4096),
}

if __name__ == "__main__":
    print(json.dumps(check(JOBS[sys.argv[1]](), sys.argv[2])))

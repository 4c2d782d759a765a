"""Compiles for an NVIDIA A100 that is not there, and reads the program that XLA would run on it."""

import functools
import re
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

# XLA's GpuTargetConfigProto for the model with 40 GB.
TARGET = f"""
platform_name: "CUDA"
device_description_str: "A100"
runtime_version {{ major: 12 minor: 9 }}
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 minor: 0 }}
  clock_rate_ghz: 1.41
  core_count: 108
  fpus_per_core: 64
  threads_per_warp: 32
  threads_per_block_limit: {2**10}
  threads_per_core_limit: {2**11}
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
  registers_per_block_limit: {2**16}
  registers_per_core_limit: {2**16}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {163 * 2**10}
  shared_memory_per_core: {164 * 2**10}
  l2_cache_size: {40 * 2**20}
  device_memory_size: {40 * 2**30}
  memory_bandwidth: {1555 * 10**9}
}}
"""

LAUNCHES = {"fusion", "copy", "custom-call", "sort"}


@functools.cache
def _device():
    described = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=TARGET)
    return described.devices[0]


def compiled(function, *args):
    """`function`, compiled for arguments with the types of `args`. It cannot be run."""
    there = jax.sharding.make_single_device_sharding(_device())
    kinds = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), args)
    with mock.patch("jax.default_backend", lambda: "gpu"):  # Trace it as a GPU's owner would.
        lowered = jax.jit(function).lower(*kinds)
    return lowered.compile({"xla_gpu_autotune_level": 0})


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0
    """How often the host must read a flag from the device before it can go on."""

    def plus(self, other, times=1):
        return Cost(self.launches + times * other.launches, self.waits + times * other.waits)


class Instruction(NamedTuple):
    opcode: str
    text: str

    def callee(self, role):
        return re.search(rf"\b{role}=(%[\w.-]+)", self.text)[1]

    @property
    def branches(self):
        if listed := re.search(r"branch_computations=\{(.*?)\}", self.text):
            return listed[1].split(", ")
        return [self.callee("true_computation"), self.callee("false_computation")]

    @property
    def trip_count(self):
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return known and int(known[1])


class Program:
    """The computations of a compiled module, from its text."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?(%[\w.-]+) .*\{$", line):
                current = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif found := re.match(r"\s+(?:ROOT )?%[\w.-]+ = .*?[\])}] ([a-z][a-z-]*)\(", line):
                current.append(Instruction(found[1], line))

    def open_loops(self, name):
        """The loops of unknown length in a computation, but not those inside them."""
        for instruction in self.computations[name]:
            if instruction.opcode == "while" and instruction.trip_count is None:
                yield instruction
            elif instruction.opcode == "while":
                yield from self.open_loops(instruction.callee("body"))
            elif instruction.opcode == "call":
                yield from self.open_loops(instruction.callee("to_apply"))

    def of_iteration(self, loop):
        """One iteration with its test. A loop inside goes round once, if its length is unknown."""
        body, test = (self.of(loop.callee(role)) for role in ("body", "condition"))
        return body.plus(test).plus(Cost(waits=1))

    def of(self, name):
        """A pass through a computation, by the cheapest branch of each conditional."""
        cost = Cost()
        for instruction in self.computations[name]:
            if instruction.opcode in LAUNCHES:
                cost = cost.plus(Cost(launches=1))
            elif instruction.opcode == "call":
                cost = cost.plus(self.of(instruction.callee("to_apply")))
            elif instruction.opcode == "conditional":
                cost = cost.plus(min(map(self.of, instruction.branches))).plus(Cost(waits=1))
            elif instruction.opcode == "while" and instruction.trip_count is None:
                cost = cost.plus(self.of_iteration(instruction))
            elif instruction.opcode == "while":
                cost = cost.plus(self.of(instruction.callee("body")), instruction.trip_count)
        return cost

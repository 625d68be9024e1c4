import gc
import importlib.metadata
import os
import pathlib

# Compiling dominates the tests, and unoptimised code is fast enough for their sizes.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=8 --xla_backend_optimization_level=0"
)
# The older code generator compiles sooner still. An XLA that lacks a flag aborts.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] += " --xla_llvm_disable_expensive_passes=true"
os.environ["MPLBACKEND"] = "Agg"
# Idle BLAS threads spin, which starves the other test worker.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import hypothesis
import jax
import pytest

from sgjax._runtime import programs

jax.config.update("jax_enable_x64", True)
# Lowering is quicker if no operation carries a traceback, and tracing if Python looks
# for cycles less often.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 20)
jax.devices()
# JAX has read the flags; processes that the tests start get a user's environment.
del os.environ["XLA_FLAGS"]
# With those flags, compiling a draft again would only give the same program.
programs.PATIENCE_SECONDS = float("inf")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def release_compiled_programs():
    # Each holds memory maps, of which Linux allows a process 65,530.
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()

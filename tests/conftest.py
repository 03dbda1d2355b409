import gc
import json
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# One route for the whole run, so that no result depends on when a compiler finished.
os.environ.setdefault("JAXPOLE_ROUTE", "numpy")
# Compiling is most of what the tests of transformations cost. These cut it to a quarter.
_flags = ["--xla_backend_optimization_level=0"]
if version("jax").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
# The workers fill the cores, and tracing makes more objects than are worth scanning.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
# Each run starts with an empty cache of its own, which its workers share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = _cache.name
gc.set_threshold(200_000, 50, 100)


@pytest.fixture
def shared():
    """Read other people's benchmark problems, which stay outside the project."""

    def read(folder):
        path = Path(__file__).parents[2] / "shared" / "data" / folder
        if not path.is_dir():
            pytest.skip(f"needs other people's data in ../shared/data/{folder}")
        return [json.loads(file.read_text()) for file in sorted(path.glob("*.json"))]

    return read

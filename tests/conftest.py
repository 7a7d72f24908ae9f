import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The public traces, prompts and workloads that docs/benchmarks.md lists."""
    beside_checkout = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TEST_DATA_DIR", beside_checkout))
    if not folder.is_dir():
        pytest.skip("no public data folder: set TEST_DATA_DIR (see docs/benchmarks.md)")
    return folder

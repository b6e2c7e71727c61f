import os

import pytest
import torch
from hypothesis import settings

from pipeline.defaults import apply_defaults

for name in ("MLFLOW_TRACKING_URI", "HBF_SHARDS", "RAY_ADDRESS"):
    os.environ.pop(name, None)
apply_defaults(local_ray=True)
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)

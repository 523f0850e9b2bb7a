import shutil

import pytest

from kubedc_quota.testing import MockStack
from tests.support import ROOT


@pytest.fixture
def stack(tmp_path):
    shutil.copytree(ROOT / "plans", tmp_path / "plans")
    for name in ("__main__.py", "Pulumi.yaml", "Pulumi.prod.yaml"):
        shutil.copy(ROOT / name, tmp_path)
    stack = MockStack(tmp_path, "prod")
    for name in ("acme", "beta"):
        stack.add_tenant(name)
    return stack

"""The KUBERNETES variable, with a fake micromamba. tests/e2e/test_kubernetes_version.py checks a real install."""

import pytest

from tools import ToolError
from tools.toolchain import kubernetes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kubernetes, "CACHE", tmp_path / "cache")
    monkeypatch.setenv("PATH", str(tmp_path))

    def find(version, micromamba=None):
        monkeypatch.setenv("KUBERNETES", version)
        if micromamba:
            (tmp_path / "micromamba").write_text(f"#!/bin/sh\n/bin/mkdir -p ${{3#--prefix=}}\n{micromamba}")
            (tmp_path / "micromamba").chmod(0o755)
        return kubernetes.control_plane_folder()

    return find


def test_a_failed_install_is_tried_again_and_a_whole_one_is_kept(folder, tmp_path):
    with pytest.raises(ToolError, match=r"no such package\nCannot install Kubernetes 1\.30"):
        folder("1.30", "echo no such package >&2; exit 1")
    assert folder("1.30", f'echo "$@" > {tmp_path}/arguments') == tmp_path / "cache/kubernetes-1.30/bin"
    assert "kubernetes-server=1.30 kubernetes-client=1.30 etcd" in (tmp_path / "arguments").read_text()
    assert folder("v1.30", "exit 1") == tmp_path / "cache/kubernetes-1.30/bin"


@pytest.mark.parametrize(("version", "message"), [("1.30", "needs micromamba"), ("latest", "Write it like 1.30")])
def test_what_is_missing_is_named(folder, version, message):
    with pytest.raises(ToolError, match=message):
        folder(version)

import json

import pytest

from kubedc_quota.apply.checkpoint import read_checkpoint
from kubedc_quota.sources.stack import Stack
from tests.support import settings_with

DEPLOYMENT = {"resources": [{"urn": "a"}]}


@pytest.fixture
def file(tmp_path):
    file = tmp_path / ".pulumi" / "stacks" / "kubedc-quota" / "prod.json"
    file.parent.mkdir(parents=True)
    file.write_text(json.dumps({"version": 3, "checkpoint": {"latest": DEPLOYMENT}}))
    return file


def read(folder, name="prod", url="file://{}"):
    return read_checkpoint(Stack(name, folder, settings_with()), url.format(folder))


def test_a_plain_file_backend_is_read_directly(file, tmp_path):
    assert read(tmp_path) == DEPLOYMENT


@pytest.mark.parametrize("url", ["", "s3://{}", "file://~{}", "file://.{}", "file://{}?no_tmp_dir=true"])
def test_pulumi_is_asked_about_any_other_backend(file, tmp_path, url):
    assert read(tmp_path, url=url) is None


def test_pulumi_is_asked_whenever_the_file_may_not_be_the_state(file, tmp_path):
    assert read(tmp_path, "staging") is None
    assert read(tmp_path, "organization/other/prod") is None
    (compressed := file.with_suffix(".json.gz")).touch()
    assert read(tmp_path) is None
    compressed.unlink()
    for content in (file.read_text().replace("3", "5"), file.read_text()[:-5]):
        file.write_text(content)
        assert read(tmp_path) is None

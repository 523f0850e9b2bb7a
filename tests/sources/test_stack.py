import json
import shutil

import pytest
import yaml

from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.stack import stack_from_engine, stack_from_project
from tests.support import ROOT, settings_with


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "Pulumi.yaml", tmp_path)

    def read(*lines, overrides=()):
        (tmp_path / "Pulumi.eu.yaml").write_text("\n  ".join(["config:", *lines]))
        return stack_from_project("eu", tmp_path / "some" / "subfolder", overrides).settings

    return read


def test_the_project_file_describes_every_setting_with_the_models_default(read):
    declared = yaml.safe_load((ROOT / "Pulumi.yaml").read_text())["config"]
    assert declared.pop("pulumi:disable-default-providers") == {"value": ["kubernetes"]}
    assert declared.keys() == {field.alias for field in Settings.model_fields.values()}
    assert all(each["type"] and each["description"] for each in declared.values())
    assert dict(read()) == dict(settings_with(organizations="organizations/eu.yaml"))


def test_the_files_the_engine_and_set_give_the_same_settings(read, tmp_path):
    from_files = read(
        "kubedc-quota:objectStore: {store: s3}", "takeOver: [a, b]", "kubedc-quota:retain: false", "aws:region: x"
    )
    config = {"objectStore": json.dumps({"store": "s3"}), "takeOver": '["a","b"]', "retain": "false", "context": ""}
    from_engine = stack_from_engine("eu", tmp_path, {f"kubedc-quota:{key}": text for key, text in config.items()})
    from_flags = read(overrides=["objectStore.store=s3", "takeOver=a,b", "retain=false"])
    assert dict(from_files) == dict(from_engine.settings) == dict(from_flags)
    assert (from_files.object_store.store, from_files.take_over, from_files.retain) == ("s3", ["a", "b"], False)


def test_an_empty_override_unsets(read):
    assert read("kubedc-quota:context: prod", overrides=["context="]).context == ""


@pytest.mark.parametrize(
    ("lines", "overrides", "message"),
    [
        (["kubedc-quota:retian: true"], [], 'Pulumi.eu.yaml:2: retian: unknown key "retian". Did you mean "retain"'),
        (["kubedc-quota:retian:"], [], 'unknown key "retian"'),
        (
            ["kubedc-quota:objectStore:", "  enabled: maybe"],
            [],
            "Pulumi.eu.yaml:3: objectStore.enabled: .* not a boolean",
        ),
        ([], ["shard=3/2"], "--set: shard: .* is not a shard"),
        ([], ["gracePeriodDays=99999999"], "at most 3650"),
        ([], ["gracePeriodDays"], "is not KEY=VALUE"),
        ([], ["renderTo=out", "plans=cluster"], "renderTo touches no cluster"),
        ([], ["retain=false", "shard=1/2"], "would delete live quotas"),
    ],
)
def test_a_bad_setting_is_named_where_it_was_made(read, lines, overrides, message):
    with pytest.raises(InvalidInputError, match=message):
        read(*lines, overrides=overrides)


def test_shards_may_be_counted_from_zero(read):
    assert read("shard: 0/3").shard == read("shard: 3/3").shard


def test_an_unknown_stack_lists_the_known_ones():
    with pytest.raises(CannotRunError, match="Use one of: dev, prod, sandbox, staging"):
        stack_from_project("production", ROOT)

import json
import shutil
from contextlib import nullcontext

import pytest
import yaml

from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.sources.stack import stack_from_engine, stack_from_project
from tests.support import ROOT, settings_with

RECORDED = ROOT / "tests" / "e2e" / "recorded"
OLD_PROJECT = (RECORDED / "0.3.0-init" / "project" / "Pulumi.yaml").read_text()


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "Pulumi.yaml", tmp_path)

    def read(*lines, overrides=()):
        (tmp_path / "Pulumi.eu.yaml").write_text("\n  ".join(["config:", *lines]))
        return stack_from_project("eu", tmp_path / "some" / "subfolder", overrides).settings

    return read


def protections(settings):
    return (
        settings.protect_quotas.enabled,
        settings.evict_when_canceled,
        settings.history,
        str(settings.max_disruptions),
    )


def test_the_defaults_live_in_the_model_alone(read):
    declared = yaml.safe_load((ROOT / "Pulumi.yaml").read_text())["config"]
    assert declared == {"pulumi:disable-default-providers": {"value": ["kubernetes"]}}
    assert dict(read()) == dict(settings_with(organizations="organizations/eu.yaml"))


@pytest.mark.parametrize("name", ["dev", "sandbox", "staging", "prod"])
def test_an_example_stack_has_every_protection_and_sets_none(name):
    stack = stack_from_project(name, ROOT)
    assert (protections(stack.settings), stack.warnings) == ((True, True, True, "20%"), ())
    assert stack.settings.model_fields_set <= {"organizations", "context", "render_to"}


def read_both_ways(folder, project_text, config):
    """The engine passes each `default:` on as if the stack had set it."""
    (folder / "Pulumi.yaml").write_text(project_text)
    (folder / "Pulumi.eu.yaml").write_text(yaml.safe_dump({"config": config}))
    declared = yaml.safe_load(project_text)["config"]
    passed = {key: each.get("default", each.get("value")) for key, each in declared.items() if ":" not in key} | config
    engine = {f"kubedc-quota:{k}": v if isinstance(v, str) else json.dumps(v) for k, v in passed.items()}
    return stack_from_project("eu", folder), stack_from_engine("eu", folder, engine)


@pytest.mark.parametrize(
    ("release", "keys"),
    [
        ("0.1.0", "protectQuotas"),
        ("0.2.0", "evictWhenCanceled, protectQuotas"),
        ("0.3.0", "evictWhenCanceled, history, maxDisruptions, protectQuotas"),
    ],
)
def test_an_old_copy_of_the_project_file_turns_nothing_off_and_is_named(tmp_path, release, keys):
    text = (RECORDED / f"{release}-init" / "project" / "Pulumi.yaml").read_text()
    for stack in read_both_ways(tmp_path, text, {}):
        assert protections(stack.settings) == (True, True, True, "20%")
        [warning] = stack.warnings
        assert f"which turn off {keys}. They are ignored" in str(warning)
        assert str(warning).endswith("Delete those keys from this file.")

    project = yaml.safe_load(text)
    project["config"] = {key: each for key, each in project["config"].items() if key not in keys.split(", ")}
    assert [stack.warnings for stack in read_both_ways(tmp_path, yaml.safe_dump(project), {})] == [(), ()]


def test_a_stack_file_turns_a_protection_off_beside_an_old_project_file(tmp_path):
    config = {"protectQuotas": {"enabled": False}, "evictWhenCanceled": False, "history": False, "maxDisruptions": "7"}
    for stack in read_both_ways(tmp_path, OLD_PROJECT, config):
        assert protections(stack.settings) == (False, False, False, "7")


def test_what_a_project_chose_for_all_its_stacks_still_counts(tmp_path):
    project = yaml.safe_load(OLD_PROJECT)
    project["config"] |= {
        "gracePeriodDays": {"default": 30},
        "history": {"value": False},
        "protectQuotas": {"default": {"enabled": False, "deployers": ["ci"]}},
    }
    for stack in read_both_ways(tmp_path, yaml.safe_dump(project), {}):
        assert protections(stack.settings) == (True, True, False, "20%")
        assert (stack.settings.grace_period_days, stack.settings.protect_quotas.deployers) == (30, ["ci"])


def test_a_name_that_pulumi_would_read_as_a_number_is_refused_both_ways(read, tmp_path):
    with pytest.raises(InvalidInputError, match='Put it in quotes: "007"'):
        read("kubedc-quota:takeOver: [007]")
    with pytest.raises(InvalidInputError, match='Put it in quotes: "007"'):
        stack_from_engine("eu", tmp_path, {"kubedc-quota:takeOver": "[7]"})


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


@pytest.fixture
def billing(tmp_path, monkeypatch):
    """Reads a project named `billing` both ways. `engine` is what Pulumi makes of the lines, beside the defaults."""
    monkeypatch.chdir(tmp_path)
    text = OLD_PROJECT.replace("name: kubedc-quota", "name: billing")
    (tmp_path / "Pulumi.yaml").write_text(text)
    declared = {key: each["default"] for key, each in yaml.safe_load(text)["config"].items() if "default" in each}
    defaults = {f"billing:{k}": v if isinstance(v, str) else json.dumps(v) for k, v in declared.items()}

    def readers(lines, engine):
        (tmp_path / "Pulumi.eu.yaml").write_text("\n  ".join(["config:", *lines]))
        return lambda: stack_from_project("eu", tmp_path), lambda: stack_from_engine("eu", tmp_path, defaults | engine)

    return readers


@pytest.mark.parametrize(
    ("lines", "engine"),
    [
        (["billing:clusterId: abc", "billing:retain: false"], {"billing:clusterId": "abc", "billing:retain": "false"}),
        (["clusterId: abc", "retain: false"], {"billing:clusterId": "abc", "billing:retain": "false"}),
        (
            ["kubedc-quota:clusterId: abc", "kubedc-quota:retain: false"],
            {"kubedc-quota:clusterId": "abc", "kubedc-quota:retain": "false"},
        ),
        (
            ["clusterId: abc", "kubedc-quota:clusterId: abc", "retain: false", "team: x", "billing:key: {secure: v1}"],
            {
                "billing:clusterId": "abc",
                "kubedc-quota:clusterId": "abc",
                "billing:retain": "false",
                "billing:team": "x",
            },
        ),
    ],
)
def test_a_renamed_project_keeps_its_settings_under_any_spelling(billing, tmp_path, lines, engine):
    for read in billing(lines, engine):
        stack = read()
        assert (stack.settings.cluster_id, stack.settings.retain, stack.project) == ("abc", False, "billing")
        assert stack.files == (tmp_path / "Pulumi.yaml", tmp_path / "Pulumi.eu.yaml")


def test_a_misspelt_setting_of_a_renamed_project_is_named(billing):
    for read in billing(["team: x", "billing:clusterid: abc"], {"billing:team": "x", "billing:clusterid": "abc"}):
        assert list(map(str, read().warnings))[1:] == [
            'Pulumi.eu.yaml:3: config.billing:clusterid: is no setting of kubedc-quota. Did you mean "clusterId"?'
        ]


def test_a_setting_that_only_an_esc_environment_gives_is_named(read, tmp_path):
    (tmp_path / "Pulumi.eu.yaml").write_text("environment: [cloud]\nconfig: {retain: false, takeOver: [a]}")
    config = {"kubedc-quota:retain": "false", "kubedc-quota:takeOver": '["a"]', "aws:region": "x"}
    assert stack_from_engine("eu", tmp_path, config).warnings == ()
    [warning] = stack_from_engine("eu", tmp_path, config | {"kubedc-quota:gracePeriodDays": "30"}).warnings
    assert "environment: sets gracePeriodDays, which quotactl and `watch` cannot see there" in str(warning)


def test_parts_of_one_setting_may_stand_under_both_names(billing):
    engine = {
        "billing:objectStore": '{"enabled":true,"namespace":"ceph","store":"my-store"}',
        "kubedc-quota:objectStore": '{"enabled":false}',
    }
    for read in billing(["objectStore: {namespace: ceph}", "kubedc-quota:objectStore: {enabled: false}"], engine):
        assert dict(read().settings.object_store).items() >= {"enabled": False, "namespace": "ceph"}.items()


@pytest.mark.parametrize(
    ("key", "ours", "theirs"),
    [("clusterId", "abc", "wrong"), ("retain", "false", "true")],
    ids=["a pin", "a value that is also the default"],
)
def test_two_spellings_that_disagree_are_an_error(billing, key, ours, theirs):
    config = {f"billing:{key}": theirs, f"kubedc-quota:{key}": ours}
    for read in billing([f"{key}: {value}" for key, value in config.items()], config):
        message = f'Pulumi.eu.yaml:3: config.kubedc-quota:{key}: is "{ours}", but billing:{key} is "{theirs}"'
        with pytest.raises(InvalidInputError, match=message):
            read()


def test_a_bare_key_may_not_contradict_its_twin(read, tmp_path):
    with pytest.raises(InvalidInputError, match="the same setting"):
        read("clusterId: a", "kubedc-quota:clusterId: b")
    with pytest.raises(InvalidInputError, match="the same setting"):
        stack_from_engine("eu", tmp_path, {"kubedc-quota:clusterId": "a"})


def test_a_bad_value_under_the_projects_name_has_its_line(billing):
    for read in billing(["team: x", "billing:shard: 3/2"], {"billing:shard": "3/2"}):
        with pytest.raises(InvalidInputError, match=r"Pulumi\.eu\.yaml:3: shard"):
            read()


@pytest.mark.parametrize(
    ("project_file", "keys", "stack_file", "root"),
    [
        ("Pulumi.yaml", {"stackConfigDir": "stacks"}, "stacks/Pulumi.eu.yaml", "."),
        ("Pulumi.yaml", {"config": "stacks"}, "stacks/Pulumi.eu.yaml", "."),
        ("Pulumi.yml", {}, "Pulumi.eu.yml", "."),
        ("Pulumi.json", {"stackConfigDir": "/stacks"}, "stacks/Pulumi.eu.json", "."),
        ("Pulumi.yml", {"main": "infra/"}, "Pulumi.eu.yml", "infra"),
        ("Pulumi.yml", {"main": "infra/quotas.py"}, "Pulumi.eu.yml", "infra"),
    ],
)
def test_the_files_are_those_that_pulumi_reads(tmp_path, project_file, keys, stack_file, root):
    for folder in ("stacks", "infra"):
        (tmp_path / folder).mkdir()
    (tmp_path / "infra/quotas.py").touch()
    (tmp_path / "Pulumi.eu.yaml").write_text("config: {context: stale}")
    (tmp_path / project_file).write_text(json.dumps({"name": "billing", **keys}))
    (tmp_path / stack_file).write_text(json.dumps({"config": {"context": "right"}}))
    from_engine = stack_from_engine("eu", tmp_path / root, {"billing:context": "right"})
    for stack in (stack_from_project("organization/billing/eu", tmp_path / "stacks"), from_engine):
        assert (stack.settings.context, stack.root, stack.project_folder) == ("right", tmp_path / root, tmp_path)
        assert stack.files == (tmp_path / project_file, tmp_path / stack_file)


def test_a_stack_file_that_pulumi_would_pass_over_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Pulumi.yaml").write_text("name: billing\nstackConfigDir: stacks")
    (tmp_path / "Pulumi.eu.yml").touch()
    with pytest.raises(
        CannotRunError, match=r"stacks/Pulumi\.eu\.yaml is missing. Pulumi does not read Pulumi\.eu\.yml"
    ):
        stack_from_project("eu", tmp_path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("takeOver: [599501]", 'Put it in quotes: "599501"'),
        ("allowDisruptions: [acme, 1e3]", 'Put it in quotes: "1e3"'),
        ("takeOver:", "Pulumi wants a list"),
        ("retain: yes", "only true or false"),
        ("context: {secure: v1:abc}", "without --secret"),
        ("objectStore: {store: {secure: v1:abc}}", "without --secret"),
        ('takeOver: ["599501", no, 2024-01-01]', None),
    ],
)
def test_what_pulumi_would_refuse_or_alone_could_read_is_refused_with_its_cause(tmp_path, line, cause):
    (tmp_path / "Pulumi.yaml").write_text(OLD_PROJECT)
    (tmp_path / "Pulumi.a.yaml").write_text(f"config:\n  kubedc-quota:{line}\n")
    with pytest.raises(InvalidInputError, match=f":2: .*{cause}") if cause else nullcontext():
        assert stack_from_project("a", tmp_path).settings.take_over[0] == "599501"

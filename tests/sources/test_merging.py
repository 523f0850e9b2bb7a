"""`extends` and `overlays`."""

import difflib
import textwrap
from unittest import mock

import pytest
import yaml

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.sources.catalogue import parse_catalogue
from tests.support import plans_data, plans_text, settings_with

V2 = "plans:\n  v2:\n    extends: pro-pool\n    price: 59\n    requests: {cpu: '12'}\n    features: [New]\n"


def merged(*overlays):
    layers = [(text, f"overlay-{number}.yaml") for number, text in enumerate(overlays, 1)]
    return parse_catalogue(plans_text(), "plans.yaml", settings_with(), layers)


def test_what_is_published_is_whole_and_keeps_every_type():
    source = merged(
        "plans: {pro-pool: {disabled: true, selfService: false, pods: 300}}", V2, "plans: {v2: {servicesLB: null}}"
    )
    expected = plans_data()["plans"]["pro-pool"] | {"price": 59, "features": ["New"], "pods": 300}
    expected["requests"]["cpu"] = "12"
    del expected["servicesLB"]
    published = yaml.safe_load(source.text)
    assert published["plans"]["v2"] == expected
    assert published["eipQuota"]["v2"] == published["eipQuota"]["pro-pool"]
    assert published["plans"]["dev-pool"] == plans_data()["plans"]["dev-pool"]
    assert parse_catalogue(source.text, "live", settings_with()).catalogue == source.catalogue


def test_a_catalogue_that_uses_neither_is_published_as_written():
    assert merged().text == plans_text()


@pytest.mark.parametrize(
    ("overlay", "message"),
    [
        ("plans:\n  v2:\n    requests:\n      memory: 24GB", 'overlay-2.yaml:4: plans.v2.requests.memory: .*"24Gi"'),
        ("\nplans: {v2: {extends: pro-pol}}", 'overlay-2.yaml:2: plans.v2.extends: .*"pro-pool"'),
        ("plans: {pro-pool: {extends: v2}}", "goes in a circle"),
        ("plans: {v2: {limitRange: {maxCPU: 100m}}}", r"plans.yaml:\d+: plans.v2.limitRange.defaultCPU"),
        ("plans: {v2: {burstratio: 3}}", 'overlay-2.yaml:1: .*"burstRatio"'),
        ("[1]", "overlay-2.yaml:1: must be a part of a catalogue"),
    ],
)
def test_an_error_names_the_file_and_line_in_which_the_value_was_written(overlay, message):
    with pytest.raises(InvalidInputError, match=message):
        merged(V2, overlay)


def test_a_catalogue_that_would_grow_past_a_config_map_is_refused():
    with pytest.raises(InvalidInputError, match="Shorten it"):
        merged("plans:\n" + "".join(f"  p{number}: {{extends: pro-pool}}\n" for number in range(9000)))


@pytest.mark.parametrize("text", ["", "\n", "# Prod's prices.\n", "---\n", "{}"])
def test_an_overlay_that_has_lost_its_text_draws_a_warning(text):
    assert [str(each) for each in merged(text).warnings if each.source == "overlay-1.yaml"] == [
        "overlay-1.yaml:1: is empty, so it changes nothing. Fill it, or take it out of overlays."
    ]


NO_GPUS = "plans: {pro-pool: {extraQuota: {requests.nvidia.com/gpu: '0'}}}"
COMMENTED_OUT = "    extraQuota:\n      # services.nodeports: 2\n"


@pytest.mark.parametrize(
    ("overlay", "place"),
    [
        (f"plans:\n  pro-pool:\n{COMMENTED_OUT}", "3: plans.pro-pool.extraQuota"),
        ("plans:\n  pro-pool:\n    pods: # 300\n", "3: plans.pro-pool.pods"),
        ("plans: {pro-pool: {servicesLB}}", "1: plans.pro-pool.servicesLB"),
        ("plans:\n  dev-pool:\n    # pods: 300\n", "2: plans.dev-pool"),
        ("plans:\n  pro-pool:\n    <<:\n      pods:\n", "4: plans.pro-pool.pods"),
        ("\naddons:\n", "2: addons"),
    ],
)
def test_a_key_with_nothing_after_it_in_an_overlay_is_an_error_that_names_its_line(overlay, place):
    with pytest.raises(InvalidInputError) as raised:
        merged(NO_GPUS, overlay)
    assert [str(each).partition(". ")[0] for each in raised.value.problems] == [
        f"overlay-2.yaml:{place}: has nothing after it"
    ]


@pytest.mark.parametrize(
    ("plan", "place"),
    [(f"    extends: pro-pool\n{COMMENTED_OUT}", "4: plans.v2.extraQuota"), ("    extends:\n", "3: plans.v2.extends")],
)
def test_a_key_with_nothing_after_it_is_an_error_under_extends_too(plan, place):
    data = plans_data()
    others = textwrap.indent(yaml.safe_dump(data.pop("plans")), "  ")
    with pytest.raises(InvalidInputError, match=f"plans.yaml:{place}: has nothing after it"):
        parse_catalogue(f"plans:\n  v2:\n{plan}{others}{yaml.safe_dump(data)}", "plans.yaml", settings_with())


@pytest.mark.parametrize("null", ["null", "~"])
def test_a_written_null_removes_a_key(null):
    published = yaml.safe_load(merged(NO_GPUS, f"plans:\n  pro-pool:\n    extraQuota: {null}\n").text)
    assert "extraQuota" not in published["plans"]["pro-pool"]


LONG = "x" * 400_000


@pytest.mark.parametrize(
    ("parent", "heir", "message"),
    [
        (f"{{description: {LONG}}}", "{extends: base}", "fit in a ConfigMap, once it is merged"),
        (f"{{features: [[{LONG}]]}}", "{extends: base}", "fit in a ConfigMap, once it is merged"),
        (f"{{{', '.join(f'k{n}: 1' for n in range(20_000))}}}", "{extends: base}", "once it is merged"),
        (f"{{description: &text {LONG}}}", "{description: *text}", "its aliases expand"),
    ],
    ids=["text", "nested text", "keys", "alias"],
)
def test_a_small_catalogue_that_would_take_gigabytes_is_refused_before_it_does(parent, heir, message):
    text = f"plans:\n  base: {parent}\n" + "".join(f"  p{number}: {heir}\n" for number in range(3000))
    with pytest.raises(InvalidInputError, match=message):
        parse_catalogue(text, "plans.yaml", settings_with())


def test_each_of_many_unknown_parents_is_compared_with_a_few_plans():
    text = "plans:\n" + "".join(f"  plan-{number}: {{extends: pool-{number}x}}\n" for number in range(500))
    with (
        mock.patch.object(difflib, "get_close_matches", wraps=difflib.get_close_matches) as compare,
        pytest.raises(InvalidInputError) as raised,
    ):
        merged(text + "  pool-77: {extends: pro-pool}\n")
    assert max(len(call.args[1]) for call in compare.call_args_list) <= 30
    assert 'plan-77.extends: unknown plan "pool-77x". Did you mean "pool-77"?' in str(raised.value)

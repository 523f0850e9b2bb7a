import json

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.cluster.decoding import decode
from kubedc_quota.quota.objects import DECODING_PROBLEM

PLAIN = {"metadata": {"name": "plain", "managedFields": [{"manager": "a", "fieldsV1": {"f:spec": {}}}]}, "spec": {}}


def with_fields(depth):
    fields = '{"f:a":' * depth + "{}" + "}" * depth
    return '{"metadata":{"name":"[{\\"","managedFields":[{"manager":"a","fieldsV1":' + fields + '}]},"spec":{"a":3}}'


@pytest.mark.parametrize("depth", [21, 40, 300, 1100, 9000])
def test_deep_fields_put_only_their_object_in_doubt(depth):
    plain = json.dumps(PLAIN)
    before, deep, after = decode(f'{{"items":[{plain},{with_fields(depth)},{plain}]}}'.encode())["items"]
    assert before == after == PLAIN
    assert (deep["metadata"]["name"], deep["spec"]) == ('[{"', {"a": 3})
    assert deep["metadata"][DECODING_PROBLEM] == "its fieldsV1 is nested more than 20 deep"
    assert orjson.dumps(deep).count(b"f:a") == 20
    assert decode(with_fields(depth).encode()) == deep
    assert decode(f'{{"type":"ADDED","object":{with_fields(depth)}}}'.encode())["object"] == deep


def test_fields_of_a_real_depth_are_left_whole():
    assert decode(with_fields(20).encode()) == json.loads(with_fields(20))


def test_a_deep_spec_is_cut_too():
    found = decode(b'{"metadata":{},"spec":{"running":true,"x":' + b"[" * 2000 + b"]" * 2000 + b"}}")
    assert (found["spec"]["running"], found["metadata"][DECODING_PROBLEM]) == (
        True,
        "its spec is nested more than 100 deep",
    )


def test_an_entry_with_no_manager_gets_an_empty_one():
    assert decode(b'{"metadata":{"managedFields":[{"operation":"Update"}]}}')["metadata"] == {
        "managedFields": [{"operation": "Update", "manager": ""}],
        DECODING_PROBLEM: "an entry of its managedFields has no manager",
    }


@given(st.text('"\\[]{}\n a'))
def test_text_beside_a_deep_object_stays_as_it_is(text):
    neighbour = {"metadata": {"annotations": {text: text}}}
    assert decode(f'{{"items":[{with_fields(1100)},{json.dumps(neighbour)}]}}'.encode())["items"][1] == neighbour


@pytest.mark.parametrize("reply", [b"", b"<html>", b'{"a":"', b"[" * 5000, b"[1]"])
def test_what_is_no_object_is_refused(reply):
    with pytest.raises((ValueError, TypeError)):
        decode(reply)

import codecs

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.sources.document import parse_documents
from kubedc_quota.sources.text import MAX_FILE_BYTES, decode, read_text

TEXT = "name: Café • plan\nsize: 4Gi\n"


def parse(text):
    return [document.root for document in parse_documents(text, "f.yaml", [])]


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "windows-1252")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
    ],
)
def test_however_it_was_saved_the_text_is_the_same(content):
    assert decode(content, "f.yaml") == TEXT


def test_yaml_makes_no_guesses():
    assert parse("no: on\n010: 1.10\nnull: 1e3\n1:30: 2026-03-01\nempty:\nquoted: 'null'") == [
        {"no": "on", "010": "1.10", "null": "1e3", "1:30": "2026-03-01", "empty": None, "quoted": "null"}
    ]


def test_merge_keys_yield_to_own_keys_and_to_earlier_merges():
    [root] = parse("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}")
    assert root["c"] == {"x": "3", "y": "1", "z": "2"}


def test_empty_documents_are_passed_over():
    assert parse("---\n---\n# nothing\n---\na: b\n...\n---\n") == [{"a": "b"}]


def test_a_duplicate_key_names_both_lines():
    parse_documents("a:\n  b: 1\n  c: 2\n  b: 3\n", "f.yaml", problems := [])
    assert [str(each) for each in problems] == ["f.yaml:4: a.b: duplicate key, first on line 2. Keep one of them."]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n\tb: 1", "f.yaml:2: .* spaces, not tabs"),
        ('a: "open', "cut short"),
        ("a:\xa0b\nc: d", "non-breaking spaces"),
        ("// note\na: b\nc: d", "// comment"),
        ("```yaml\na: b\n```", "Markdown fence"),
        ("a: 1\nb: \x07", "f.yaml:2: has a control character"),
        ("a: !!python/object:os.system x", "tag .* is not supported"),
        ("a: &loop [*loop]", "has no finished anchor"),
        ("a: {{ .Values.plan }}", "unfilled template"),
        ("a: {<<: text}", "merges mappings only"),
        pytest.param("[" * 100_000, "nested more than 64 levels", id="deep"),
        pytest.param(BOMB, "aliases expand to over 2,000,000 values", id="bomb"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(text, message):
    with pytest.raises(InvalidInputError, match=message):
        parse(text)


def test_a_file_that_is_too_large_or_missing_is_refused(tmp_path):
    with (tmp_path / "big.yaml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InvalidInputError, match="larger than 64 MiB"):
        read_text(tmp_path / "big.yaml")
    with pytest.raises(CannotRunError, match=r"absent\.yaml: cannot be read: No such file"):
        read_text(tmp_path / "absent.yaml")


WORDS = st.text("aynoul01.:-# é", min_size=1, max_size=6)


@given(
    st.dictionaries(
        WORDS, st.recursive(WORDS, lambda each: st.lists(each) | st.dictionaries(WORDS, each), max_leaves=8)
    ),
    st.booleans(),
)
def test_whatever_yaml_writes_is_read_back(data, flow):
    assert parse(yaml.safe_dump(data, default_flow_style=flow)) == [data]


@given(st.binary(max_size=30) | st.text("a:-[]{}&*!|>'\"<\n ,?%#", max_size=30).map(str.encode))
def test_any_bytes_are_documents_or_a_message_that_names_the_file(content):
    try:
        assert isinstance(parse(decode(content, "f.yaml")), list)
    except InvalidInputError as error:
        assert str(error).startswith("f.yaml")

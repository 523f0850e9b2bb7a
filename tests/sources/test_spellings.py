"""However an editor or a spreadsheet saves a file, it is read with the same result."""

import codecs
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.moving.spreadsheet import read_sheet
from kubedc_quota.sources.catalogue import read_catalogue
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.sources.text import decode
from tests.support import PLANS, ROOT, settings_with

ENCODINGS = {
    "utf-8": ("utf-8", b""),
    "utf-8 with a mark": ("utf-8", codecs.BOM_UTF8),
    "utf-16-le": ("utf-16-le", b""),
    "utf-16-be": ("utf-16-be", b""),
    "utf-16-le with a mark": ("utf-16-le", codecs.BOM_UTF16_LE),
    "utf-16-be with a mark": ("utf-16-be", codecs.BOM_UTF16_BE),
    "utf-32-le with a mark": ("utf-32-le", codecs.BOM_UTF32_LE),
    "utf-32-be with a mark": ("utf-32-be", codecs.BOM_UTF32_BE),
    "windows-1252": ("windows-1252", b""),
}
# In Windows-1252, the first two letters of the last name are also one valid character of UTF-8.
NAMES = ["Jose", "José", "Müller", "€5", "É\u2019s café"]


@pytest.fixture(params=ENCODINGS)
def saved(request, tmp_path):
    """Saves a text in one encoding, with each kind of line end and each way to end the file."""
    encoding, mark = ENCODINGS[request.param]

    def save(name, text):
        for line_end, file_end in (("\n", "\n"), ("\n", ""), ("\r\n", "\r\n"), ("\r\n", "\r\n\x1a"), ("\r", "\r")):
            spelling = text.rstrip("\n").replace("\n", line_end) + file_end
            (tmp_path / name).write_bytes(mark + spelling.encode(encoding))
            yield tmp_path / name

    return save


def test_a_plans_file(saved):
    for file in saved("plans.yaml", PLANS.read_text().replace("Pro Pool", "José")):
        plan = read_catalogue(file, settings_with()).catalogue.plans["pro-pool"]
        assert (plan.display_name, str(plan.requests.memory)) == ("José", "24Gi")


def test_a_short_organizations_file(saved):
    for name in NAMES:
        for file in saved("dev.yaml", f"organizations:\n  acme:\n    plan: dev-pool\n    labels:\n      who: {name}"):
            [acme] = read_organizations(file, None, settings_with()).organizations.values()
            assert (acme.name, acme.plan, acme.labels) == ("acme", "dev-pool", {"who": name})


def test_a_short_spreadsheet(saved):
    for name in NAMES:
        for file in saved("finance.csv", f"org,plan,customer\nacme,dev-pool,{name}"):
            problems = []
            [row] = read_sheet(file, ["acme"], ["EUR"], problems).rows
            assert (row.organization, row.entry) == ("acme", {"plan": "dev-pool", "labels": {"customer": name}})
            assert problems == []


@given(st.text(st.sampled_from("aZ ,:éÉñüßÃ€“”\xa0"), max_size=12))
def test_windows_1252_is_never_taken_for_another_encoding(word):
    text = f"name: é {word}"
    assert decode(text.encode("windows-1252"), "f.yaml") == text


def test_the_only_accent_may_come_at_the_end_of_a_long_file():
    text = "# nothing but ASCII\n" * 20_000 + "name: José\n"
    assert decode(text.encode("windows-1252"), "f.yaml") == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    ("text", "file_end"), [("a: x\n", "\x1a"), ("org,note\na," + "氦陈济汇" * 200, "")], ids=["tiny", "Chinese"]
)
def test_utf_16_needs_no_mark_however_little_ascii_it_has(encoding, text, file_end):
    assert decode((text + file_end).encode(encoding), "f.yaml") == text


@pytest.mark.parametrize("encoding", ["utf-32-le", "utf-32-be"])
def test_utf_32_needs_no_mark(encoding):
    assert decode("name: José\nplan: dev-pool\n".encode(encoding), "f.yaml") == "name: José\nplan: dev-pool\n"


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (codecs.BOM_UTF8 + b"a: b\nname: Jos\xe9\n", "utf-8"),
        ("a: b\nname: José".encode("utf-16")[:-1], "utf-16"),
        (b"a: b\nname: \x81\n", "windows-1252"),
    ],
)
def test_a_damaged_file_is_refused_with_the_line(content, encoding):
    with pytest.raises(InvalidInputError, match=f"f.yaml:2: is not valid {encoding} text. Save the file as UTF-8."):
        decode(content, "f.yaml")


def test_neither_the_program_nor_drift_loads_a_library_that_only_some_runs_need():
    code = (
        "import sys, components, kubedc_quota.program, kubedc_quota.cli.main, kubedc_quota.reports.drift\n"
        "kubedc_quota.cli.options.Inputs().stack()\n"
        "print(sorted({'authlib', 'botocore', 'cachetools', 'chardet', 'httpx2', 'wheel'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == "[]\n"

"""Which cluster and user the files lead to."""

import json
import os
import shutil

import pytest
import yaml

from kubedc_quota.cluster import kubeconfig as module
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.kubeconfig import find
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.cluster.loopback import kubeconfig


def config(letter, name=None, **user):
    return kubeconfig({"server": f"https://{letter}.test"}, {"token": letter, **user}, name or letter)


def found(context=""):
    cluster, user = find(context)
    return cluster.fields["server"], user.fields


A, B = ("https://a.test", {"token": "a"}), ("https://b.test", {"token": "b"})


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Lists one file for each content in KUBECONFIG, each in its own folder. None is a missing file."""

    def write(*contents):
        paths = [tmp_path / str(number) / "config" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.parent.mkdir(exist_ok=True)
            if content is not None:
                path.write_bytes(content if isinstance(content, bytes) else yaml.safe_dump(content).encode())
        monkeypatch.setenv("KUBECONFIG", os.pathsep.join(map(str, paths)))

    return write


@pytest.fixture
def pod(server, certificates, tmp_path, monkeypatch):
    (account := tmp_path / "account").mkdir()
    (account / "token").write_text("pod")
    shutil.copy(certificates["server"].certificate, account / "ca.crt")
    monkeypatch.setattr(module, "SERVICE_ACCOUNT", account)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(server.server_port))
    monkeypatch.setenv("HOME", str(tmp_path))
    return account


def test_the_first_current_context_wins_unless_one_is_named(files):
    files(config("a"), config("b"))
    assert (found(), found("b")) == (A, B)
    files({**config("a"), "current-context": ""}, config("b"))
    assert found() == B


def test_the_first_file_gives_the_whole_of_each_named_entry(files):
    files(config("a", "same"), config("b", "same", **{"as": "someone"}))
    assert found() == A


def test_missing_empty_and_repeated_files_are_skipped(files, monkeypatch):
    files(None, b"", b"# nothing\n", b"---\n", {"clusters": None, "users": None}, config("a"), config("b"))
    monkeypatch.setenv("KUBECONFIG", f":{os.devnull}:{os.environ['KUBECONFIG']}::{os.environ['KUBECONFIG']}")
    assert found() == A


def test_a_relative_path_starts_at_the_file_of_its_entry(files, server, certificates, tmp_path, monkeypatch):
    whole = kubeconfig({"server": server.url, "certificate-authority": "ca"}, {"tokenFile": "token"})
    files(*({key: whole[key]} for key in ("current-context", "contexts", "clusters", "users")))
    shutil.copy(certificates["server"].certificate, tmp_path / "2" / "ca")
    (tmp_path / "3" / "token").write_text("beside")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBECONFIG", "0/config:1/config:2/config:3/config")
    Cluster.connect()
    assert server.sent("Authorization") == ["Bearer beside"]


def test_an_empty_variable_means_the_file_at_home(pod, tmp_path, monkeypatch):
    (tmp_path / ".kube").mkdir()
    (tmp_path / ".kube" / "config").write_text(json.dumps(config("a")))
    monkeypatch.setenv("KUBECONFIG", "")
    assert found() == A


@pytest.mark.parametrize("variable", ["", os.devnull, "missing"])
def test_a_pod_with_no_kubeconfig_uses_its_account_and_follows_its_token(pod, server, monkeypatch, variable):
    monkeypatch.setenv("KUBECONFIG", variable)
    cluster = Cluster.connect()
    (pod / "token").write_text("rotated")
    server.replies = [(401, {}, {})]
    assert cluster.get(ObjectKey(kinds.NAMESPACE, "", "acme"))
    assert server.sent("Authorization") == ["Bearer pod", "Bearer pod", "Bearer rotated"]


@pytest.mark.parametrize(
    "content", [{**config("a"), "current-context": ""}, kubeconfig({"server": "http://localhost:8080"})]
)
def test_a_pod_uses_its_account_when_the_files_choose_no_cluster(pod, files, server, content):
    files(content)
    assert found()[0] == server.url


def test_a_pod_never_stands_in_for_a_context_that_is_missing(pod, files):
    files({**config("a"), "current-context": "gone"})
    with pytest.raises(CannotRunError, match='There is no context "gone"'):
        find("")
    files(b"")
    with pytest.raises(CannotRunError, match="There is no kubeconfig"):
        find("prod")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("text", [yaml.safe_dump(config("a")), json.dumps(config("a"), indent="\t")], ids=["y", "j"])
def test_a_file_from_windows_is_read(files, encoding, text):
    files(text.replace("\n", "\r\n").encode(encoding))
    assert found() == A


def test_a_name_that_looks_like_a_date_is_text(files):
    files(yaml.safe_dump(config("a", "NAME")).replace("NAME", "2027-01-31").encode())
    assert found("2027-01-31") == A


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"users:\n- user: {token: s3cret: [}\n", "config:2: is not a valid kubeconfig"),
        (b"users: !!int s3cret\n", "config: is not a valid kubeconfig"),
        (b"s3cret", "must be a map with `kind: Config`"),
        ({"kind": "Secret", "data": "s3cret"}, "must be a map with `kind: Config`"),
        ({"users": "s3cret"}, "users must be a list"),
        ({"users": ["s3cret"]}, "each item of users must be a map"),
        ({"users": [{"name": "a", "user": {"token": "s3cret"}}] * 2}, 'has the user "a" twice'),
        ({**config("a"), "current-context": None}, "There is no current-context"),
        ({**config("a"), "current-context": 7}, "current-context must be text, in quotes"),
        ({**config("a"), "clusters": []}, 'context "a": its cluster "a" is not in'),
        ({**config("a"), "users": []}, 'context "a": its user "a" is not in'),
    ],
)
def test_a_wrong_file_is_explained_and_not_quoted(files, content, message):
    files(content)
    with pytest.raises(CannotRunError, match=message) as raised:
        find("")
    assert "s3cret" not in str(raised.value)


def test_a_file_that_cannot_be_read_is_not_skipped(files, tmp_path, monkeypatch):
    files(config("b"))
    monkeypatch.setenv("KUBECONFIG", f"{tmp_path}:{os.environ['KUBECONFIG']}")
    with pytest.raises(CannotRunError, match="cannot be read: Is a directory"):
        find("")


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
def test_a_kubeconfig_pasted_into_the_variable_is_not_quoted(monkeypatch, dump):
    monkeypatch.setenv("KUBECONFIG", dump(config("s3cret")))
    with pytest.raises(CannotRunError, match=r"^KUBECONFIG contains a file's text\. Save .* to its path\.$"):
        find("")

"""The admin API of Ceph's gateway: buckets, the quota that blocks one, and how many keys a user has."""

import os
import threading
import time
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote, urlencode, urlsplit

import orjson

from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.kinds import dig

ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE = "KUBEDC_QUOTA_S3_ACCESS_KEY", "KUBEDC_QUOTA_S3_SECRET_KEY"
CACHE_SECONDS = 30
MAX_REPLY_BYTES = 256 * 2**20

# Usage is read from /admin/bucket, because the figures of /admin/user lag behind.
_PATH, _QUERY = "/admin/bucket", "format=json&stats=true"
_BLOCK = (1024, 0)
"""The bucket quota that blocks uploads: 1,024 bytes and no objects.

A bucket quota cannot carry a label, so the unusual size is what tells our block from an administrator's quota.
"""


class GatewayError(CannotRunError):
    pass


class Bucket(NamedTuple):
    name: str
    owner: str
    size: int
    """In bytes, as the quota counts them."""
    quota: tuple[int, int] | None = None
    """The bucket's own limits, in bytes and in objects. None if it has no quota of its own."""

    @property
    def is_blocked(self) -> bool:
        return self.quota == _BLOCK


_answers: dict[str, tuple[float, list[Bucket] | str]] = {}
_writable: dict[str, tuple[float, bool]] = {}
_timed_out: dict[str, tuple[float, str]] = {}
_answers_lock = threading.Lock()


def read_buckets(admin_url: str, seconds: float) -> list[Bucket]:
    """Every bucket. A failure is cached like an answer, so that callers do not each wait for a gateway that is down."""
    with _answers_lock:
        if admin_url not in _answers or time.monotonic() - _answers[admin_url][0] > CACHE_SECONDS:
            answer: list[Bucket] | str
            try:
                answer = _buckets(admin_url, *_send("GET", admin_url, _QUERY, seconds))
            except GatewayError as error:
                answer = f"S3 use is unknown: {error}"
            _answers[admin_url] = time.monotonic(), answer
        answer = _answers[admin_url][1]
    if isinstance(answer, str):
        raise GatewayError(answer)
    return answer


def buckets_of_user(admin_url: str, user: str, seconds: float) -> list[Bucket]:
    """One user's buckets. `read_buckets` has the gateway read every bucket, which is too slow for a payment."""
    status, body = _about_user(admin_url, _PATH, _QUERY, user, seconds)
    return [] if status == HTTPStatus.NOT_FOUND and b"NoSuch" in body else _buckets(admin_url, status, body)


def count_keys(admin_url: str, user: str, seconds: float) -> int | None:
    """How many keys the user has, or None if the gateway does not say, as when our own user lacks users=read.

    The reply contains secret keys, so it is never cached.
    """
    try:
        status, body = _about_user(admin_url, "/admin/user", "format=json", user, seconds)
        return len(orjson.loads(body)["keys"]) if status == HTTPStatus.OK else None
    except (GatewayError, ValueError, TypeError, KeyError):
        return None


def _about_user(admin_url: str, path: str, query: str, user: str, seconds: float) -> tuple[int, bytearray]:
    """After one timeout, fails at once for a while, so that a run does not wait as long for every user."""
    if (last := _timed_out.get(admin_url)) and time.monotonic() - last[0] < CACHE_SECONDS:
        raise GatewayError(last[1])
    began = time.monotonic()
    try:
        return _send("GET", admin_url, f"{query}&uid={quote(user, safe='')}", seconds, path)
    except GatewayError as error:
        if time.monotonic() - began >= seconds:
            _timed_out[admin_url] = time.monotonic(), str(error)
        raise


def may_set_quotas(admin_url: str, seconds: float) -> bool:
    """Whether our keys may set a bucket's quota.

    The request names no bucket, so it changes nothing. The gateway checks rights first, so 400 means that we have them.
    """
    if admin_url not in _writable or time.monotonic() - _writable[admin_url][0] > CACHE_SECONDS:
        _writable[admin_url] = time.monotonic(), _send("PUT", admin_url, "quota=", seconds)[0] == HTTPStatus.BAD_REQUEST
    return _writable[admin_url][1]


def set_blocked(admin_url: str, name: str, owner: str, seconds: float, *, blocked: bool) -> None:
    size, objects = (_BLOCK[0] // 1024, _BLOCK[1]) if blocked else (-1, -1)
    limits = {"enabled": str(blocked).lower(), "max-objects": objects, "max-size-kb": size}
    query = urlencode({"bucket": name, **limits, "quota": "", "uid": owner}, quote_via=quote)
    status, _ = _send("PUT", admin_url, query, seconds)
    if status != HTTPStatus.OK:
        raise GatewayError(f"{admin_url} answered {status}. Check that the keys' user has buckets=write.")
    with _answers_lock:
        if admin_url in _answers and isinstance(known := _answers[admin_url][1], list):
            known[:] = [
                bucket._replace(quota=_BLOCK if blocked else None) if bucket.name == name else bucket
                for bucket in known
            ]


def forget_buckets() -> None:
    """Clears the cached list of buckets. Call it after another process has set quotas."""
    _answers.clear()


def _buckets(admin_url: str, status: int, body: bytearray) -> list[Bucket]:
    if status != HTTPStatus.OK:
        raise GatewayError(f"{admin_url} answered {status}. Check the keys, and that their user has buckets=read.")
    try:
        if not isinstance(found := orjson.loads(body), list):
            raise TypeError
        return [Bucket(str(entry["bucket"]), str(entry["owner"]), _size(entry), _quota(entry)) for entry in found]
    except (ValueError, TypeError, KeyError):
        raise GatewayError(f"the reply of {admin_url} is not a list of buckets. Check objectStore.adminUrl.") from None


def _send(method: str, admin_url: str, query: str, seconds: float, path: str = _PATH) -> tuple[int, bytearray]:
    import urllib3

    access_key, secret_key = (os.environ.get(name, "").strip() for name in (ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE))
    if not (access_key and secret_key and access_key.isascii() and access_key.isprintable()):
        raise GatewayError(
            f"set {ACCESS_KEY_VARIABLE} and {SECRET_KEY_VARIABLE} to the keys of a user with buckets=read."
        )
    url = urlsplit(admin_url)
    path = url.path.rstrip("/").removesuffix("/admin") + path
    address = f"{url.scheme}://{url.netloc}{path}?{query}"
    headers = _signed_headers(method, address, access_key, secret_key)
    body, deadline = bytearray(), time.monotonic() + seconds
    try:
        with urllib3.PoolManager(retries=False, timeout=urllib3.Timeout(total=seconds)) as pool:
            reply = pool.request(method, address, headers=headers, redirect=False, preload_content=False)
            while reply.status in (HTTPStatus.OK, HTTPStatus.NOT_FOUND) and (piece := reply.read1(2**20)):
                body += piece
                if len(body) > MAX_REPLY_BYTES or time.monotonic() > deadline:
                    raise GatewayError(
                        f"{admin_url} did not finish within {seconds:g} s and {MAX_REPLY_BYTES >> 20} MiB."
                    )
    except urllib3.exceptions.SSLError:
        raise GatewayError(f"the TLS of {admin_url} failed. For a private CA, set SSL_CERT_FILE.") from None
    except urllib3.exceptions.HTTPError:
        raise GatewayError(f"{admin_url} did not answer. Check objectStore.adminUrl and the gateway.") from None
    return reply.status, body


def _quota(bucket: object) -> tuple[int, int] | None:
    quota = dig(bucket, "bucket_quota")
    return (int(quota["max_size"]), int(quota["max_objects"])) if dig(quota, "enabled") else None


def _size(bucket: object) -> int:
    return int(dig(bucket, "usage", "rgw.main", "size_actual") or 0)


def _signed_headers(method: str, address: str, access_key: str, secret_key: str) -> dict[str, str]:
    """botocore only signs. Given the keys, it never looks for AWS credentials in files or on the network."""
    from botocore.auth import S3SigV4Auth
    from botocore.awsrequest import AWSRequest
    from botocore.credentials import Credentials

    request = AWSRequest(method, address, headers={"Host": urlsplit(address).netloc})
    S3SigV4Auth(Credentials(access_key, secret_key), "s3", "us-east-1").add_auth(request)
    return dict(request.headers)

"""comment.py STACK FILE: posts FILE as the pull request's impact comment for that stack, or updates that comment."""

import itertools
import json
import os
import sys
from pathlib import Path
from typing import Any
from urllib.error import URLError
from urllib.request import Request, urlopen

from kubedc_quota.ci import comment_marker

AUTHOR = "github-actions[bot]"
PAGE_SIZE = 100


def call(method: str, path: str, body: str | None = None) -> Any:
    url = f"{os.environ['GITHUB_API_URL']}/repos/{os.environ['GITHUB_REPOSITORY']}/issues/{path}"
    headers = {
        "Accept": "application/vnd.github+json",
        "Authorization": f"Bearer {os.environ['GITHUB_TOKEN']}",
        "Content-Type": "application/json",
    }
    data = None if body is None else json.dumps({"body": body}).encode()
    try:
        with urlopen(Request(url, data, headers, method=method), timeout=30) as reply:
            return json.load(reply)
    except (URLError, TimeoutError) as error:
        sys.exit(f"{method} {url} failed: {error}. The job needs the permission `pull-requests: write`.")


def existing_comment(pull_request: str, first_line: str) -> Any:
    """Anyone can paste the marker into a comment of their own, so the author must match too."""
    for page in itertools.count(1):
        comments = call("GET", f"{pull_request}/comments?per_page={PAGE_SIZE}&page={page}")
        for comment in comments:
            if (comment["user"] or {}).get("login") == AUTHOR and comment["body"].startswith(first_line):
                return comment
        if len(comments) < PAGE_SIZE:
            break
    return None


def main(stack: str, file: str) -> None:
    # If there is no report, the previous comment is still replaced. Otherwise it would seem to be about this commit.
    failure = f"{comment_marker(stack)}\nThe quota impact on `{stack}` could not be worked out. See the job's log."
    body = Path(file).read_text("utf-8").strip() or failure
    pull_request = os.environ["PULL_REQUEST"]
    comment = existing_comment(pull_request, comment_marker(stack))
    if comment is None:
        call("POST", f"{pull_request}/comments", body)
    elif comment["body"] != body:
        call("PATCH", f"comments/{comment['id']}", body)


if __name__ == "__main__":
    main(*sys.argv[1:])

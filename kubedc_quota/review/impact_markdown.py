"""`marker` must stay at this path: projects that `quotactl init` wrote import it in `.github/scripts/comment.py`."""

from urllib.parse import quote

_MAX_STACK_NAME = 200


def marker(stack: str) -> str:
    """The comment's first line, by which the next run finds it."""
    return f"<!-- kubedc-quota:impact:{quote(stack[:_MAX_STACK_NAME], safe='')} -->"

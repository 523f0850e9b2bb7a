"""Follows deploy/Dockerfile with no Docker engine: its COPY lines into a folder, and then its install there."""

import re
import shutil
from pathlib import PurePosixPath

from tests.e2e.installing import run


def build_image(context, target, **env):
    """`target` stands for the WORKDIR. What comes before that line prepares the base image, and is left out."""
    dockerfile = (context / "deploy" / "Dockerfile").read_text().replace("\\\n", "")
    ignored = [_pattern(line) for line in (context / "deploy" / "Dockerfile.dockerignore").read_text().split()]
    files = [PurePosixPath(path.relative_to(context)) for path in context.rglob("*") if path.is_file()]
    sent = [file for file in files if not any(_matched_part(file, pattern) for pattern in ignored)]
    target.mkdir()
    for instruction, rest in re.findall(r"^(COPY|RUN) (.*)", dockerfile.partition("\nWORKDIR ")[2], re.MULTILINE):
        if instruction == "RUN":
            run("sh", "-c", rest, cwd=target, **env)
            continue
        *sources, destination = [word for word in rest.split() if not word.startswith("--chown=")]
        for source in sources:
            matches = {file: part for file in sent if (part := _matched_part(file, _pattern(source)))}
            assert matches or re.search(r"[*\[]", source), f"COPY finds no {source}"
            for file, part in matches.items():
                # Of a folder, Docker copies the contents and not the folder itself.
                copy = target / destination / (file.name if file == part else file.relative_to(part))
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(context / file, copy)


def _pattern(glob):
    assert not glob.startswith(("!", "--")), f"Teach this module what {glob} means."
    translations = {"**/": "(.*/)?", "*": "[^/]*", ".": r"\."}
    return re.compile(re.sub(r"\*\*/|\*|\.", lambda match: translations[match[0]], glob))


def _matched_part(file, pattern):
    """The file or one of its folders, or None."""
    return next((part for part in (file, *file.parents[:-1]) if pattern.fullmatch(str(part))), None)

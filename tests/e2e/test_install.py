"""quotactl installed outside the checkout, and in the image."""

import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.e2e.harness import extended
from tests.e2e.image import build_image
from tests.e2e.installing import borrowed_dependencies, run
from tests.support import PLANS, ROOT


def install(folder, requirement, cwd):
    """A virtualenv with this one package. Its dependencies are borrowed, since there is no network here."""
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=cwd)
    site = next(folder.glob("lib/python*/site-packages"))
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(folder / "bin" / "python", "-m", "pip", "install", *flags, requirement, cwd=cwd)
    return folder / "bin" / "quotactl"


@pytest.mark.parametrize("origin", [extended("wheel"), "git"])
def test_render_works_and_init_writes_a_project_that_deploys(tmp_path, repository, origin):
    if origin == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist", cwd=repository)
        requirement = next((tmp_path / "dist").iterdir())
    else:
        requirement = f"git+{repository.as_uri()}"
    quotactl = install(tmp_path / "venv", requirement, tmp_path)
    shutil.rmtree(tmp_path / "dist", ignore_errors=True)
    where = run(
        quotactl.with_name("python"), "-c", "import kubedc_quota.components as c; print(c.__file__)", cwd=tmp_path
    )
    assert Path(where).is_relative_to(tmp_path)

    organizations = ROOT / "organizations" / "dev.yaml"
    assert "10300m" in run(quotactl, "render", "--plans", PLANS, "--organizations", organizations, cwd=tmp_path)

    pages = [each.relative_to(ROOT) for each in (ROOT / "kubedc_quota").rglob("*") if each.suffix in (".html", ".css")]
    assert pages and all((Path(where).parents[2] / each).is_file() for each in pages)

    run(quotactl, "init", "billing", cwd=tmp_path)
    project = tmp_path / "billing"
    steps = (project / "README.md").read_text().split("```")[1].removeprefix("sh")
    run("bash", "-ec", steps, cwd=project, PULUMI_SKIP_CONFIRMATIONS="true")
    [hrq] = project.glob("rendered/dev/1-manifest/*resourcequota-acme-corp-plan-quota.yaml")
    assert "requests.cpu: 10300m" in hrq.read_text()
    assert list(project.glob(".github/workflows/*"))

    # A fresh clone of that project, as CI would have, gets the package from its requirements.
    pinned = (project / "requirements.txt").read_text().splitlines()[0]
    assert "Valid" in run(install(tmp_path / "ci", pinned, project), "validate", cwd=project)


@pytest.mark.parametrize("layout", ["checkout", "vendor", extended("git")])
def test_the_images_files_install_and_hold_no_key(tmp_path, repository, layout):
    context, image = tmp_path / "context", tmp_path / "image"
    if layout == "checkout":
        shutil.copytree(repository, context)
    else:
        requirement = f"git+{repository.as_uri()}" if layout == "git" else repository
        run(install(tmp_path / "venv", requirement, tmp_path), "init", context, cwd=tmp_path)
    assert (context / "vendor").is_dir() == (layout == "vendor")
    for name in ("backend.env", "token.txt", "plans/tls.key", "organizations/prod.kubeconfig", "policy/.venv/x"):
        (context / name).parent.mkdir(exist_ok=True)
        (context / name).touch()

    borrowed = borrowed_dependencies(tmp_path / "borrowed")
    build_image(context, image, **borrowed)
    shutil.rmtree(context)

    def in_image(*command):
        return run(*command, cwd=image, PATH=str(image / ".venv" / "bin"), **borrowed)

    assert "Valid" in in_image("quotactl", "validate", "--stack=prod")
    where = in_image("python", "-P", "-c", "import kubedc_quota.server.app as app; print(app.__file__)")
    assert Path(where).is_relative_to(image)
    assert not [*image.glob("*.env"), *image.glob("token.txt"), *image.glob("*/*.key"), *image.glob("*/*.kubeconfig")]
    assert not (image / "policy" / ".venv").exists()

# The image for `quotactl watch` and `quotactl serve`, with this project's stack files and plans in it. Neither runs Pulumi.
#   docker build -f deploy/Dockerfile -t kubedc-quota .
FROM python:3.11-slim
# git is needed when requirements.txt names a commit.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends git \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 quota \
    && install -d -o quota /project

USER 10001
WORKDIR /project
ENV PATH=/project/.venv/bin:$PATH
# Only what is needed is copied, because the folder may contain keys. Add any other folder that your stack files name.
COPY --chown=quota Pulumi*.yaml __main__.py requirements.txt ./
COPY --chown=quota plans plans
COPY --chown=quota organization[s] organizations
# Brackets make a source optional. A project from `quotactl init` has the wheel, unless it names a commit.
COPY --chown=quota vendo[r] vendor
# A checkout has the package's source instead, and the files that pyproject.toml puts into the wheel.
COPY --chown=quota pyproject.tom[l] README.m[d] LICENS[E] ./
COPY --chown=quota kubedc_quot[a] kubedc_quota
COPY --chown=quota component[s] components
COPY --chown=quota schema[s] schemas
COPY --chown=quota polic[y] policy
COPY --chown=quota test[s]/test_plans.p[y] tests/
COPY --chown=quota deploy/*.yaml deploy/
COPY --chown=quota .githu[b] .github
# The second install adds the extra to the package that the first one installed.
RUN python -m venv .venv \
    && .venv/bin/pip install --no-cache-dir -r requirements.txt \
    && .venv/bin/pip install --no-cache-dir "kubedc-quota[server]"

ENTRYPOINT ["quotactl"]

# On a pull request, this validates the files, previews each stack, and posts one impact comment for each stack.
name: Review

on: pull_request

permissions: {}

concurrency:
  group: quota-review-${{ github.event.pull_request.number }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  # This job has no secret and no cluster, so it also runs for forks.
  validate:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    permissions:
      contents: read
    outputs:
      connected: ${{ steps.stacks.outputs.connected }}
    steps:
      # This checks out the pull request's merge commit, so HEAD^ is the target branch.
      - uses: actions/checkout@v5
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: ./.github/actions/setup
      - name: Find the stacks
        id: stacks
        env:
          QUOTA_ENVIRONMENTS: ${{ vars.QUOTA_ENVIRONMENTS }}
        run: python .github/scripts/stacks.py >> "$GITHUB_OUTPUT"
      - name: Validate
        env:
          STACKS: ${{ steps.stacks.outputs.offline }}
        run: |
          for stack in $STACKS; do
            quotactl validate --stack "$stack"
            # Exit code 1 means a finding. The job `preview`, which can read the cluster, decides whether that fails.
            quotactl impact --stack "$stack" --base HEAD^ --offline -o markdown >> "$GITHUB_STEP_SUMMARY" || [ $? = 1 ]
          done
      - name: Preview dev
        env:
          PULUMI_CONFIG_PASSPHRASE: ""
        run: |
          export PULUMI_BACKEND_URL="file://$RUNNER_TEMP"
          pulumi stack select --create dev --non-interactive
          pulumi preview --stack dev --suppress-outputs --non-interactive

  preview:
    name: preview (${{ matrix.stack }})
    needs: validate
    # A preview runs the pull request's own code, so forks get no credentials. GitHub gives Dependabot none.
    if: >-
      github.event.pull_request.head.repo.full_name == github.repository
      && github.actor != 'dependabot[bot]'
      && needs.validate.outputs.connected != '[]'
    strategy:
      fail-fast: false
      matrix:
        include: ${{ fromJSON(needs.validate.outputs.connected) }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    # Any branch can use this environment. So its kubeconfig is for kubedc-quota-preview, which cannot read pods,
    # workloads or histories.
    environment: ${{ matrix.environment }}-preview
    permissions:
      contents: read
      pull-requests: write
      # id-token: write  # for a cloud login by OIDC
    env:
      STACK: ${{ matrix.stack }}
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      - name: Impact
        id: impact
        run: quotactl impact --stack "$STACK" --base HEAD^ -o markdown > "$RUNNER_TEMP/impact.md"
      # The comment is also posted when Impact fails, because that is when it matters most.
      - name: Comment
        if: ${{ !cancelled() && steps.impact.outcome != 'skipped' }}
        env:
          GITHUB_TOKEN: ${{ github.token }}
          PULL_REQUEST: ${{ github.event.pull_request.number }}
        run: python .github/scripts/comment.py "$STACK" "$RUNNER_TEMP/impact.md"
      - name: Preview
        if: ${{ !cancelled() && steps.impact.outcome != 'skipped' }}
        env:
          KUBEDC_QUOTA_READ_ONLY_PREVIEW: "true"
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: pulumi preview --stack "$STACK" --diff --suppress-outputs --non-interactive

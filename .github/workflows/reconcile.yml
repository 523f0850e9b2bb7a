# Every hour, `up` ends grace periods and repairs drift. Then `drift` reports whatever `up` could not repair.
# Keep this workflow on even if you run `quotactl watch`, which never updates the stack's state or outputs.
name: Reconcile

on:
  schedule:
    - cron: "17 * * * *"
  workflow_dispatch:

permissions: {}

defaults:
  run:
    shell: bash

jobs:
  stacks:
    if: vars.QUOTA_ENVIRONMENTS != '' && github.ref == 'refs/heads/main'
    runs-on: ubuntu-latest
    timeout-minutes: 10
    permissions:
      contents: read
    outputs:
      connected: ${{ steps.stacks.outputs.connected }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
      - name: Find the stacks
        id: stacks
        env:
          QUOTA_ENVIRONMENTS: ${{ vars.QUOTA_ENVIRONMENTS }}
        run: python .github/scripts/stacks.py >> "$GITHUB_OUTPUT"

  reconcile:
    name: reconcile (${{ matrix.stack }})
    needs: stacks
    strategy:
      fail-fast: false
      matrix:
        include: ${{ fromJSON(needs.stacks.outputs.connected) }}
    runs-on: ubuntu-latest
    # This is less than the schedule's interval. Otherwise slow runs would queue up in front of a deployment.
    timeout-minutes: 45
    environment: ${{ matrix.environment }}
    concurrency:
      group: quota-stack-${{ matrix.stack }}
      cancel-in-progress: false
      queue: max
    permissions:
      contents: read
      # id-token: write  # for a cloud login by OIDC
    env:
      STACK: ${{ matrix.stack }}
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
          persist-credentials: false
      # The head of main may still be waiting for its approval, so none of its requirements are installed.
      # This copy of Pulumi only reads the stack's history.
      - uses: pulumi/actions@v7
        with:
          pulumi-version-file: .github/pulumi-version
      - name: Check out what was last deployed
        env:
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: |
          commit=$(python3 .github/scripts/deployed.py "$STACK")
          git checkout --quiet --detach "$commit"
      # This runs the deployed commit's own action, and so installs that commit's Python, Pulumi and requirements.
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      - name: Up
        id: up
        env:
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: pulumi up --stack "$STACK" --yes --skip-preview --continue-on-error --suppress-outputs --non-interactive
      - name: Drift
        if: ${{ !cancelled() && steps.up.outcome != 'skipped' }}
        run: quotactl drift --stack "$STACK"

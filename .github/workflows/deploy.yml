# On a merge: staging, then an approval, then prod. Each shard is one leg of a matrix.
name: Deploy

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions: {}

# One merge at a time, so that an older commit is never deployed over a newer one.
concurrency:
  group: quota-deploy
  cancel-in-progress: false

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
      staging: ${{ steps.stacks.outputs.staging }}
      prod: ${{ steps.stacks.outputs.prod }}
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

  staging:
    name: up (${{ matrix.stack }})
    needs: stacks
    if: needs.stacks.outputs.staging != '[]'
    strategy:
      fail-fast: false
      matrix:
        stack: ${{ fromJSON(needs.stacks.outputs.staging) }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    environment: staging
    concurrency:
      group: quota-stack-${{ matrix.stack }}
      cancel-in-progress: false
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      - name: Up
        env:
          STACK: ${{ matrix.stack }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: pulumi up --stack "$STACK" --yes --skip-preview --suppress-outputs --non-interactive

  # A job of its own: one approval covers every shard, and waiting for it does not hold up the scheduled runs.
  approval:
    needs: [stacks, staging]
    if: >-
      !cancelled() && needs.stacks.result == 'success' && needs.stacks.outputs.prod != '[]'
      && (needs.staging.result == 'success' || needs.stacks.outputs.staging == '[]')
    runs-on: ubuntu-latest
    timeout-minutes: 5
    environment: prod-approval
    steps:
      - run: echo "$GITHUB_SHA may go to prod."

  prod:
    name: up (${{ matrix.stack }})
    needs: [stacks, approval]
    if: ${{ !cancelled() && needs.approval.result == 'success' }}
    strategy:
      fail-fast: false
      matrix:
        stack: ${{ fromJSON(needs.stacks.outputs.prod) }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    environment: prod
    concurrency:
      group: quota-stack-${{ matrix.stack }}
      cancel-in-progress: false
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      - name: Up
        env:
          STACK: ${{ matrix.stack }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: pulumi up --stack "$STACK" --yes --skip-preview --suppress-outputs --non-interactive

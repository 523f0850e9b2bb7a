# On a merge, this deploys staging, plans prod, waits for an approval, and deploys prod. Each shard is one job of a matrix.
name: Deploy

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions: {}

# Merges deploy one at a time. Without `queue: max`, here and below, GitHub cancels a waiting run when another arrives.
concurrency:
  group: quota-deploy
  cancel-in-progress: false
  queue: max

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
      gated: ${{ steps.gate.outputs.gated }}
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
      # A private repository has required reviewers only on GitHub Enterprise. Without them, prod-approval stops nothing.
      - name: Check that a person approves prod
        id: gate
        if: steps.stacks.outputs.prod != '[]'
        env:
          PRIVATE: ${{ github.event.repository.private }}
          REVIEWERS: ${{ vars.QUOTA_REQUIRED_REVIEWERS }}
        run: |
          if [ "$GITHUB_EVENT_NAME" = workflow_dispatch ] || [ "$PRIVATE" = false ] || [ "$REVIEWERS" = true ]; then
            echo "gated=true" >> "$GITHUB_OUTPUT"
          else
            echo "This run leaves prod alone. To deploy it, start Deploy by hand. If prod-approval has required" \
              "reviewers, set the variable QUOTA_REQUIRED_REVIEWERS to true." >> "$GITHUB_STEP_SUMMARY"
          fi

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
      queue: max
    permissions:
      contents: read
      # id-token: write  # for a cloud login by OIDC
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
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
        run: |
          python .github/scripts/deployed.py "$STACK" --refuse-older
          pulumi up --stack "$STACK" --yes --skip-preview --continue-on-error --suppress-outputs --non-interactive

  # This job's summary appears on the run's page, which is where the approval is given.
  plan:
    name: plan (${{ matrix.stack }})
    needs: [stacks, staging]
    if: >-
      !cancelled() && needs.stacks.result == 'success' && needs.stacks.outputs.gated == 'true'
      && (needs.staging.result == 'success' || needs.stacks.outputs.staging == '[]')
    strategy:
      fail-fast: false
      matrix:
        stack: ${{ fromJSON(needs.stacks.outputs.prod) }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    # prod-plan has the reader's identity, and only `main` may use it. prod-preview would not do: any branch can use
    # that environment, so its identity cannot see the workloads that would be stopped.
    environment: prod-plan
    permissions:
      contents: read
      # id-token: write  # for a cloud login by OIDC
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      # A preview fails on a change that `up` would only skip. The summary shows the failure, and the approver decides.
      - name: Plan
        env:
          STACK: ${{ matrix.stack }}
          KUBEDC_QUOTA_READ_ONLY_PREVIEW: "true"
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: |
          pulumi preview --stack "$STACK" --json --save-plan "$RUNNER_TEMP/plan.json" --non-interactive \
            > "$RUNNER_TEMP/preview.json" || rm -f "$RUNNER_TEMP/plan.json"
          python .github/scripts/summary.py "$STACK" "$RUNNER_TEMP/preview.json" >> "$GITHUB_STEP_SUMMARY"
      - if: vars.QUOTA_SAVED_PLANS == 'true'
        uses: actions/upload-artifact@v5
        with:
          name: plan-${{ matrix.stack }}
          path: ${{ runner.temp }}/plan.json
          if-no-files-found: error
          overwrite: true

  # The approval is a separate job, so that one approval covers every shard, and waiting does not delay scheduled runs.
  approval:
    needs: [stacks, plan]
    if: ${{ !cancelled() && needs.plan.result == 'success' }}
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
      queue: max
    permissions:
      contents: read
      # id-token: write  # for a cloud login by OIDC
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          kubeconfig: ${{ secrets.KUBECONFIG }}
      - if: vars.QUOTA_SAVED_PLANS == 'true'
        uses: actions/download-artifact@v6
        with:
          name: plan-${{ matrix.stack }}
          path: ${{ runner.temp }}/approved
      - name: Keep to the approved plan, if it was saved
        run: |
          if [ -f "$RUNNER_TEMP/approved/plan.json" ]; then
            echo "PLAN=$RUNNER_TEMP/approved/plan.json" >> "$GITHUB_ENV"
          fi
      - name: Up
        env:
          STACK: ${{ matrix.stack }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
        run: |
          python .github/scripts/deployed.py "$STACK" --refuse-older
          pulumi up --stack "$STACK" --yes --skip-preview --continue-on-error --suppress-outputs --non-interactive \
            ${PLAN:+--plan "$PLAN"}

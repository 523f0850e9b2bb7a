name: Set up kubedc-quota
description: Puts Pulumi and quotactl on PATH, and writes the kubeconfig.

inputs:
  kubeconfig:
    description: The kubeconfig's text. Without it the job has no cluster.
    default: ""

runs:
  using: composite
  steps:
    - uses: actions/setup-python@v6
      with:
        python-version: "3.11"
    # With no command, this action only installs the CLI. The version is pinned, so that only a commit changes it.
    - uses: pulumi/actions@v7
      with:
        pulumi-version-file: .github/pulumi-version
    - name: Install the program
      shell: bash
      run: |
        python -m venv --clear .venv
        .venv/bin/python -m pip install --quiet -r requirements.txt
        echo "$PWD/.venv/bin" >> "$GITHUB_PATH"
    - name: Configure
      shell: bash
      env:
        KUBECONFIG_TEXT: ${{ inputs.kubeconfig }}
      run: |
        (umask 077 && printenv KUBECONFIG_TEXT > "$RUNNER_TEMP/kubeconfig")
        # With a file in place of the folder `logs`, Pulumi writes no trace log. That log takes half of its CPU time.
        home=${PULUMI_HOME:-$RUNNER_TEMP/pulumi}
        mkdir -p "$home" && touch "$home/logs"
        cat >> "$GITHUB_ENV" <<END
        PULUMI_HOME=$home
        KUBECONFIG=$RUNNER_TEMP/kubeconfig
        PULUMI_PARALLEL_DIFF=true
        PULUMI_PARALLEL=32
        GOGC=400
        PULUMI_SKIP_UPDATE_CHECK=true
        PULUMI_SKIP_CHECKPOINTS=true
        PULUMI_DIY_BACKEND_DISABLE_CHECKPOINT_BACKUPS=true
        END

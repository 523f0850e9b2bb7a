name: namespace-and-quota
description: One tenant's namespace and its quota, in a Pulumi program of your own
runtime:
  name: python
  options:
    toolchain: pip
    virtualenv: ../../.venv
main: program.py

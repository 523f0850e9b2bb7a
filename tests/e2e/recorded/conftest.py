# The tests here are a release's own. They run in a copy of their project, from tests/release and test_release.py.
collect_ignore_glob = ["*"]

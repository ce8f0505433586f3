"""What a sandbox can read and write."""

from tests.sandbox.rig import Shell


def test_files_last_from_one_sandbox_to_the_next(serve_box, runner):
    server = serve_box(runner)
    Shell(server)("echo one > a; echo two > ~/b")

    assert Shell(server)("cat a ~/b") == "one\ntwo"

"""Moving a user takes along what their sandbox wrote, and follows none of its links."""

from tests.sandbox.rig import Shell, write


def test_a_move_merges_two_sandboxes_and_follows_no_link(serve_box, runner, tmp_path):
    server, outside = serve_box(runner), write(tmp_path / "outside/file").parent
    old, new = Shell(server.user("old")), Shell(server.user("new"))
    old(f"echo old > ~/note; mkdir work; echo old > work/file; ln -s {outside} .attachments")
    new(f"echo new > ~/note; ln -s {outside} work; ln -s {outside} ~/moved-home")

    moved = server.cli("users", "move", "old", "--to", "new")

    assert moved.returncode == 0, moved.stderr
    assert old("cat ~/note ~/moved-home.moved-*/note work.moved-*/file").split() == ["new", "old", "old"]
    assert ([path.name for path in outside.iterdir()], server.sandbox_of("old").exists()) == (["file"], False)

import pytest

from turnwire.adapters import Turn
from turnwire.adapters.process.permissions import command_permission, edit_permission


@pytest.fixture
def turn(tmp_path):
    workspace = tmp_path / ".openclaw" / "project"  # only what is below the workspace counts
    workspace.mkdir(parents=True)
    (workspace / "out").symlink_to(tmp_path)
    (workspace / "hooks").symlink_to(".git/hooks")
    (workspace / ".claude").symlink_to("config")
    return Turn(text="", workspace=workspace)


@pytest.mark.parametrize(
    ("paths", "kind"),
    [
        (["src/a.py", ".gitignore"], "edit"),
        (["a.py", ".git/hooks/pre-commit"], "other"),
        (["sub/.GIT/config"], "other"),
        (["hooks/pre-commit"], "other"),
        ([".claude/settings.json"], "other"),
        (["src/../.codex/config.toml"], "other"),
        (["opencode.json"], "other"),
        (["a\0b"], "other"),
        ([], "other"),
    ],
)
def test_an_edit_that_would_run_code_later_is_not_an_ordinary_one(turn, paths, kind):
    assert edit_permission(turn, "id", "Write", {}, paths).kind == kind


@pytest.mark.parametrize(
    "command",
    [
        "ls -la",
        "cat a.txt src/b.txt",
        "sed -n '1,200p' a.py",
        "nl -ba a.py | sed -n 10,20p",
        "pwd && rg -n \"def (a|b); \" -g '*.py' src | head -20",
        "pdftotext -layout '.attachments/a/my bill.pdf' - | head",
        "find . -name '*.py' -type f; wc -l a.py",
    ],
)
def test_a_command_that_only_reads_the_workspace_is_a_read(turn, command):
    assert command_permission(turn, "id", "Bash", {"command": command}).kind == "read"


@pytest.mark.parametrize(
    "command",
    [
        *("", "touch a", "./cat a", "A=1 cat a", "cat a; rm a", "cat a | sh", "cat a\nrm a", "cat a & rm a"),
        *(
            "cat a > b",
            "cat $(rm a)",
            "cat `rm a`",
            'cat "$HOME/a"',
            "cat <(rm a)",
            "cat a 'b",
            "cat \\'; rm \\'",
        ),
        *("cat /etc/hostname", "cat ../a", "cat ~/a", "cat out/a", "cat *", "cat {..,.}/a", "ls || rm a"),
        *("sed -i 1p a", "sed -n '1w b' a", "sed -n 1p -i a", "sed -n 1p -e '1e id' a", "tail -f a"),
        *("pdftotext a.pdf", "pdftotext a.pdf b", "pdftotext a.pdf b -l -", "pdftotext /a.pdf -"),
        *("find . -delete", "find . -exec rm a ';'", "find . -fprint a", "find -L ."),
        *("rg --pre sh a", "rg '--pre=sh' a", "rg -z a", "rg -L a", "grep -R a", "grep -fout a", "ls -RL"),
    ],
)
def test_any_other_command_is_a_command(turn, command):
    permission = command_permission(turn, "id", "Bash", {"command": command})

    assert (permission.kind, permission.patterns) == ("command", [command])


def test_a_read_from_another_folder_is_a_command(turn):
    assert command_permission(turn, "id", "shell", {"command": "ls", "cwd": "/etc"}).kind == "command"

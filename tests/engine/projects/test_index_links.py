"""An agent may put anything in the place of its project's index."""

import json
import os
from contextlib import closing

import pytest

from tests.support.chat_driver import put
from tests.support.records import add_session
from turnwire.engine.agents import Agents
from turnwire.engine.projects.index import ProjectIndex
from turnwire.engine.projects.index_file import INDEX_PATH
from turnwire.engine.worker import Worker
from turnwire.settings import Settings

FILES = [INDEX_PATH, f"{INDEX_PATH}.tmp", f"{INDEX_PATH}.lock"]


@pytest.fixture
def project(tmp_path):
    (tmp_path / "projects").mkdir()
    return tmp_path / "projects/garden"


@pytest.fixture
def write_row(tmp_path, project):
    settings = Settings(home=tmp_path, xo_projects_root=project.parent)

    def write():
        with closing(Worker(settings)) as worker:
            session = add_session(worker.db, project=project.name)
            (index := ProjectIndex(worker, Agents(settings))).note(session)
            index.flush()
        return session.id

    return write


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)


def listed(project):
    return [row["sessionId"] for row in json.loads((project / INDEX_PATH).read_text()).values()]


@pytest.mark.parametrize("target", ["private.json", "missing.json"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_outside_is_neither_changed_made_nor_copied(tmp_path, project, write_row, name, target):
    put(private := tmp_path / "outside/private.json", '{"the-private": 1}')
    link(project / name, private.with_name(target))

    write_row()

    assert [path.read_text() for path in private.parent.iterdir()] == ['{"the-private": 1}']
    files = [path for path in (project / INDEX_PATH).parent.iterdir() if not path.is_symlink()]
    assert not any("the-private" in path.read_text() for path in files)


@pytest.mark.parametrize("name", [".xo", ".xo/sessions"])
def test_nothing_is_made_in_a_folder_outside(tmp_path, project, write_row, caplog, name):
    (outside := tmp_path / "outside").mkdir()
    link(project / name, outside)

    write_row()

    assert list(outside.iterdir()) == []
    assert "leads out of the workspace" in caplog.text


def test_a_hard_link_in_place_of_the_draft_is_not_written_through(tmp_path, project, write_row):
    put(private := tmp_path / "private.txt", "the-private")
    (project / INDEX_PATH).parent.mkdir(parents=True)
    (project / f"{INDEX_PATH}.tmp").hardlink_to(private)

    assert [write_row()] == listed(project)
    assert private.read_text() == "the-private"


@pytest.mark.timeout(20)
@pytest.mark.parametrize("name", FILES)
def test_a_pipe_does_not_hold_up_the_write(project, write_row, caplog, name):
    (project / INDEX_PATH).parent.mkdir(parents=True)
    os.mkfifo(project / name)

    session_id = write_row()

    assert "not a regular file" in caplog.text or listed(project) == [session_id]


def test_a_project_that_is_a_link_and_a_link_inside_it_both_work(tmp_path, project, write_row):
    (tmp_path / "checkout/state").mkdir(parents=True)
    link(project, tmp_path / "checkout")
    link(project / ".xo", "state")

    assert [write_row()] == listed(project)

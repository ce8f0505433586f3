from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.support.client import wait_for
from turnwire.element.renderer import PROGRAM, Renderer


@pytest.fixture(scope="module")
def renderer():
    renderer = Renderer()
    renderer.render([])
    yield renderer
    renderer.close()


def its_process():
    [process] = [child for child in psutil.Process().children() if str(PROGRAM) in child.cmdline()]
    return process


@pytest.mark.parametrize(
    "text",
    [
        "```java\nx" + "a " * 11_000 + "!\n```",
        "```c\nx" + "\n " * 11_000 + "!\n```",
        "![" * 11_000 + "!",
        "!\n" + "> " * 11_000,
        "|a" * 3000 + "\n" + "|-" * 3000 + "\n" + "!\n" * 5000,
    ],
    ids=["java", "c", "brackets", "quotes", "table"],
)
def test_text_that_is_slow_to_parse_costs_bounded_processor_time(renderer, text):
    before = its_process().cpu_times().user
    [rendered] = renderer.render([text])
    assert its_process().cpu_times().user - before < 1.5
    assert "!" in rendered["settled"] + rendered["open"]


def test_one_users_flood_does_not_keep_another_waiting_behind_it(renderer):
    slow = "```java\nx" + "a " * 11_000 + "!\n```"
    with ThreadPoolExecutor(5) as pool:
        flood = [pool.submit(renderer.render, [slow], "mallory") for _ in range(5)]
        wait_for(lambda: any(each.done() for each in flood))
        renderer.render(["Hello"], "ada")
        assert not all(each.done() for each in flood)


def test_a_process_that_died_is_replaced(renderer):
    its_process().kill()
    with pytest.raises(OSError):
        renderer.render(["lost"])
    assert renderer.render(["*back*"])[0]["open"] == "<p><em>back</em></p>\n"

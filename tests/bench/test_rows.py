"""Every row runs at a tiny size. A row raises if a count is wrong; no time is judged here."""

import pytest

from tests.bench import against_litellm, rows, warmth
from tests.bench.client import Reply
from tests.bench.figures import Figure
from tests.bench.rig import TINY


def beside_a_second_turnwire(rig):
    """Only `make bench` installs LiteLLM, so here its row's loads and checks have a stand-in."""
    return against_litellm.compare(rig, *against_litellm.turnwire(rig, "second"), "another Turnwire")


@pytest.mark.bench
@pytest.mark.parametrize("name", rows.ROWS)
def test_a_row_runs_and_its_counts_are_right(name, tmp_path, monkeypatch):
    monkeypatch.setattr(warmth, "TITLES", {"claude_code": "Claude Code"})  # the others take the same steps
    figures = rows.run(beside_a_second_turnwire if name == "litellm" else rows.ROWS[name], TINY, tmp_path)

    assert {len(figure.samples) for figure in figures} == {1}
    assert all(str(figure).count("|") == 6 for figure in figures)
    if name == "viewers":
        assert figures[0].samples == [1], "a delta is rendered once, however many view it"


@pytest.mark.parametrize(
    "sent", ["0 2 done", "0 1 1 2 done", "0 2 1 done", "0 1 2", "0 1 2 agent-error", "0 1 done"]
)
def test_a_lost_repeated_or_misplaced_delta_stops_the_benchmark(sent):
    reply = Reply(ended=None)
    for at, word in enumerate(sent.split()):
        event = "text-delta" if word.isdigit() else word
        reply.pieces.append((at, f'event: {event}\ndata: {{"text":" {word}"}}\n\n'.encode()))

    with pytest.raises(RuntimeError, match="expected 3 deltas"):
        reply.arrivals(3)


def test_a_figure_shows_its_median_its_spread_and_a_missed_goal():
    figure = Figure("CPU", "ms", [0.003, 0.001, 0.002], [0.002, 0.002, 0.002], at_most=0.67)

    assert str(figure) == "| CPU | 2 ms (1 to 3) | relay: 2 ms (2 to 2) | 1.00 | ≤ 0.67, missed |"

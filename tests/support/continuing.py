"""Following a turn that outlives its worker."""

from tests.support.reader import Reader


def follow(server, ids):
    """The stream of a turn that may pause. Its ids skip the events that no client is sent."""
    return Reader([server], ids, consecutive=False)


def parked(server):
    """How many turns have no worker although they have begun."""
    lines = server.get("/metrics").text.splitlines()
    return next(int(float(line.split()[1])) for line in lines if line.startswith("turnwire_paused_turns"))

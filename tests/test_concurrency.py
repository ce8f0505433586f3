import subprocess
import sys

BUSY_BESIDE_A_READER = """
from gevent import monkey, sleep, spawn
monkey.patch_all()
import socket
from turnwire.concurrency import breathe

ours, theirs = socket.socketpair()
reader = spawn(ours.recv, 1)
sleep(0.01)
theirs.send(b"x")
breaths = 0
while not reader.dead:
    breathe()
    breaths += 1
print(breaths)
"""


def test_a_busy_loop_that_breathes_lets_a_socket_be_read_at_once():
    ran = subprocess.run(
        [sys.executable, "-c", BUSY_BESIDE_A_READER], capture_output=True, check=True, env={}
    )

    assert int(ran.stdout) <= 2

"""Runs an agent's process in bubblewrap, where it reaches its user's files, its model, and nothing else.

Start with `process.py`, which starts a sandbox with the command from `launch.py`, and ends it. `view.py` lays
out the files that it sees, `programs.py` finds those of the agent's program, and `variables.py` picks its
environment. `account.py` says who runs it, and `diagnosis.py` explains why one did not start. `as_user.py`
and `inside.py` are the two small programs that run before the agent.

A sandbox has no network but two ports of its own, which `ports.py` serves from outside, within its user's
`allowance.py`. Behind one, `relay.py` calls the model of a `provider.py`: `body.py` parses a call,
`stateless.py` keeps it out of the provider's storage, `meter.py` counts its tokens, and `provider_errors.py`
rewrites its errors. Behind the other, `proxy.py` connects to the hosts that `settings.py` allows.
"""

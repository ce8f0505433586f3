"""Projects: the folders that sessions work in, and the index of sessions that each one keeps.

Start with `folders.py`. `index.py` keeps each project's index current, through `index_file.py`.
`adoption.py` finds sessions that the server which Turnwire replaces left in those files.
"""

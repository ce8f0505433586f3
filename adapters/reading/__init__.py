"""Reading what a runtime wrote, without trusting its shape.

`json_values.py` parses JSON and picks values out of it, and `json_size.py` measures it first.
`transcripts.py` builds messages from the session files that a runtime keeps on disk.
"""

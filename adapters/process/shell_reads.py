"""Recognises the shell commands that only read.

Some runtimes have no tool for reading a file or listing a folder, and use the shell instead. If every
command needed approval, they could not look around in `plan` mode, and would ask at each step in the others.
"""

import re
import shlex

# These patterns match words in which a shell expands nothing, in commands joined only by `|`, `;` and `&&`.
_WORD = r"""(?:[\w./,:@+-]|'[^']*'|"[^"$`\\!]*")++"""
_COMMAND = re.compile(rf"{_WORD}(?: +{_WORD})*+", re.ASCII)
_SCRIPT = re.compile(rf"{_COMMAND.pattern}(?: *(?:\||;|&&) *{_COMMAND.pattern})*+", re.ASCII)

# Each program's options that neither write, run another program, name a file nor follow links.
_OPTIONS = {
    "cat": r"-[nA]+",
    "find": r"-(i?name|i?path|type|m(ax|in)depth|not|o|print)",
    "grep": r"-[ABCEFHIceilnorvw\d]+",
    "head": r"-[cn]?\d*",
    "ls": r"-[1AFRSadhlrt]+",
    "nl": r"-ba",
    "pwd": r"-P",
    "rg": r"-[ABCFSceilgmnotvw\d]+|--(files|glob|hidden|line-number|no-heading)",
    "tail": r"-[cn]?\d*",
    "wc": r"-[clw]+",
}


def operands_if_read_only(script: str) -> list[str] | None:
    """Every word of `script` that might be a path, if it is sure to do nothing but read."""
    if not _SCRIPT.fullmatch(script):
        return None
    operands = []
    for command in _COMMAND.findall(script):
        match shlex.split(command):
            case ["sed", "-n", lines, *words] if re.fullmatch(r"\d+(,(\d+|\$))?p", lines):
                options = "-n"
            case ["pdftotext", *flags, file, "-"] if flags in ([], ["-layout"]):  # "-" is standard output
                words, options = [file], "-layout"
            case [program, *words] if program in _OPTIONS:
                options = _OPTIONS[program]
            case _:
                return None
        if not all(re.fullmatch(options, word) for word in words if word.startswith("-")):
            return None
        operands += [word for word in words if not word.startswith("-")]
    return operands

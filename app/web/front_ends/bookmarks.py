"""The id that a client gets with an approval or a question, and sends back with its decision."""

import re
from dataclasses import dataclass

from ...engine.errors import Invalid

#: A runtime's id for a call takes up to about 900 characters of it.
LONGEST = 2000
SPELLING = re.compile(r"([\w-]+):([0-9]{1,12}):(approval|question):(.*)", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Bookmark:
    """From this alone, any worker can find the request, and go on from where the client stopped."""

    answer_id: str
    #: How many characters of text and reasoning came before the request. History holds no requests.
    written: int
    is_question: bool
    call_id: str

    def __str__(self) -> str:
        kind = "question" if self.is_question else "approval"
        return f"{self.answer_id}:{self.written}:{kind}:{self.call_id}"

    @classmethod
    def parse(cls, text: str) -> "Bookmark":
        if not (found := SPELLING.fullmatch(text)):
            raise Invalid(f"This server gave no approval or question the id {text[:100]!r}")
        return cls(found[1], int(found[2]), found[3] == "question", found[4])

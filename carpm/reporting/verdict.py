"""The result of one check, and what all of them come to."""

from enum import IntEnum
from typing import NamedTuple

from carpm.reporting.figures import Picture
from carpm.reporting.wording import counted, joined

NO_DRAWS = "The fit kept no draws by area, and this check needs them."


class Status(IntEnum):
    PASSED = 0
    NOT_RUN = 1
    CAUTION = 2
    FAILED = 3

    @property
    def label(self) -> str:
        return self.name.replace("_", " ").capitalize()


class Check(NamedTuple):
    name: str
    status: Status
    gist: str  # one sentence that stands alone, since the verdict repeats it
    details: str = ""
    picture: Picture | None = None
    advice: str = ""  # what to do about a caution or a failure; the verdict repeats it too
    places: tuple[str, ...] = ()


def verdict(checks: list[Check], warnings: int) -> Check:
    worst = max(check.status for check in checks)
    names = {status: joined([c.name.lower() for c in checks if c.status == status]) for status in Status}
    sentences = [text for check in checks if check.status == worst for text in (check.gist, check.advice) if text]
    sentences = list(dict.fromkeys(sentences))
    if worst == Status.FAILED:
        headline = "Do not rely on these results"
    elif worst == Status.CAUTION:
        headline = "Use these results with care"
    else:
        headline = "The checks found no problem" if worst == Status.PASSED else "Only some checks could be run"
        sentences = [f"Passed: {names[Status.PASSED]}."]
    if names[Status.NOT_RUN]:
        sentences.append(f"Not checked: {names[Status.NOT_RUN]}.")
    if warnings:
        notes = "note" if warnings == 1 else counted(warnings, "note")
        sentences.append(f"See also the {notes} under “Warnings and notes”.")
    return Check(headline, worst, " ".join(sentences))

"""What a self-test has found so far. Drivers' sessions add to it in place of raising."""

import re
from dataclasses import dataclass, field

BLOCK_MARK = "base64:"  # in a transcript, before the first bytes of a block
_TAIL = re.compile(r";\*(OPC(?!\?)|ESR\?|STB\?)")  # what a session adds to a command


@dataclass(frozen=True)
class Failure:
    instrument: str
    command: str
    problem: str


def _header(command: str) -> str:
    """Failures of one command at several values count as one."""
    return ";".join(unit.split(" ")[0].split("(")[0].lstrip(":") for unit in command.split(";"))


@dataclass
class Survey:
    # By instrument and question, what an emulator answered.
    stand_ins: dict[str, dict[str, str]] = field(default_factory=dict)
    lenient: bool = True  # False while the bench is being switched off: then nothing is passed over
    hits: int = 0  # counts repeats too
    _failures: dict[tuple[str, str], Failure] = field(default_factory=dict)

    @property
    def failures(self) -> list[Failure]:
        return list(self._failures.values())

    def fail(self, instrument: str, command: str, problem: str) -> None:
        self.hits += 1
        command = _TAIL.sub("", command)
        problem = re.sub(rf"^{re.escape(instrument)}( at \S+)?: ", "", problem.strip())
        self._failures.setdefault((instrument, _header(command)), Failure(instrument, command, problem))

    def doubt(self, instrument: str, command: str, problem: str) -> None:
        """Something that may only follow from an earlier failure."""
        if (
            instrument,
            _header(command).rstrip("?"),
        ) in self._failures:  # a refused setting does not read back
            self.hits += 1
        elif any(failure.instrument == instrument for failure in self.failures):
            self.fail(instrument, command, f"{problem.rstrip('. ')}. An earlier failure may be the cause")
        else:
            self.fail(instrument, command, problem)

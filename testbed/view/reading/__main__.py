"""Answer the server's questions, and between them follow the logs. It ends when the server does."""

import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

from testbed.status import read_status
from testbed.view.reading.pace import Pace

_POLL_S = 0.25


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from testbed.view.reading.answers import Answers
    from testbed.view.reading.following import FollowedLog

    pipe, sys.stdout = sys.stdout, sys.stderr
    questions: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            questions.put(line)
        os._exit(0)

    def say(tag: str, body: Any) -> None:
        try:
            print(tag, json.dumps(body), file=pipe, flush=True)
        except OSError:
            os._exit(0)

    threading.Thread(target=listen, name="hearing the server", daemon=True).start()
    logs = [FollowedLog(Path(word)) for word in sys.argv[1:]]
    answers, said = Answers(logs), dict[int, Any]()
    say("ready", True)
    pace = Pace()
    while True:
        rested = pace.rested()
        for number, log in enumerate(logs):
            # Each new point has the page ask for more. But how a run ended is told at once.
            if rested or number not in said or read_status(log.path) is None:
                log.look(every_s=_POLL_S)
            if (summary := log.summary()) != said.get(number):
                said[number] = summary
                say(f"log-{number}", summary)
        behind = next((log for log in logs if log.unchecked), None) if rested else None
        try:
            tag, _, question = questions.get(timeout=0 if behind else _POLL_S).partition(" ")
        except queue.Empty:
            if behind:
                behind.check_one()
        else:
            say(tag, answers.to(json.loads(question)))


if __name__ == "__main__":
    main()

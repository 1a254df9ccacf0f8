"""Answer the server's questions, and between them follow the logs. It ends when the server does."""

import contextlib
import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

_NICENESS = 10
_POLL_S = 0.25


def _give_way() -> None:
    if sys.platform == "win32":
        import psutil

        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)
        with contextlib.suppress(OSError):  # Linux may share out time by session first
            Path("/proc/self/autogroup").write_text(str(_NICENESS))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    _give_way()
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
    while True:
        for number, log in enumerate(logs):
            log.look(every_s=_POLL_S)
            if (summary := log.summary()) != said.get(number):
                said[number] = summary
                say(f"log-{number}", summary)
        behind = next((log for log in logs if log.unchecked), None)
        try:
            tag, _, question = questions.get(timeout=0 if behind else _POLL_S).partition(" ")
        except queue.Empty:
            if behind:
                behind.check_one()
        else:
            say(tag, answers.to(json.loads(question)))


if __name__ == "__main__":
    main()

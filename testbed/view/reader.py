"""The server's end of the process that reads the logs. Nothing here waits long for it.

Each line from it is a tag, a space and JSON: ``ready``, ``log-N`` with that log's summary, or a question's number.
"""

import contextlib
import itertools
import json
import queue
import subprocess
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from testbed.view.children import start_apart

_WAIT_S = 0.5  # a browser keeps few connections to one server, and Stop must find one free
_MOST_QUESTIONS = 64


class Reader:
    def __init__(self, logs: Sequence[Path]) -> None:
        self.summaries: list[dict[str, Any]] = [{} for _ in logs]
        self.ready = threading.Event()
        self.failure = ""
        self._numbers = itertools.count()
        self._asked: dict[str, tuple[str, Future[bytes]]] = {}
        self._lock = threading.Lock()
        self._outbox: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._process = start_apart(
            "-m",
            "testbed.view.reading",
            *map(str, logs),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None,
        )
        threading.Thread(target=self._send, name="asking the reader", daemon=True).start()
        threading.Thread(target=self._listen, name="hearing the reader", daemon=True).start()

    def _send(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while line := self._outbox.get():
                pipe.write(f"{line}\n".encode())
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in (line for line in lines if line.endswith(b"\n")):
                tag, _, body = line.partition(b" ")
                if tag == b"ready":
                    self.ready.set()
                elif tag.startswith(b"log-"):
                    self.summaries[int(tag[4:])] = json.loads(body)
                else:
                    with self._lock:
                        for number, answer in self._asked.values():
                            if number.encode() == tag:
                                answer.set_result(body)
        self.failure = (
            f"The process that reads the logs has ended with status {self._process.wait()}, so the results "
            "below no longer change. Stop still works. Start `testbed view` again."
        )
        self.ready.set()

    def ask(self, question: str) -> bytes | None:
        """The answer as JSON, or None if it is not ready. The same question then picks it up later."""
        if self.failure:
            return json.dumps({"error": self.failure}).encode()
        with self._lock:
            if question not in self._asked:
                if len(self._asked) >= _MOST_QUESTIONS:  # of pages that were closed
                    del self._asked[next(iter(self._asked))]
                number = str(next(self._numbers))
                self._asked[question] = number, Future()
                self._outbox.put(f"{number} {json.dumps(question)}")
            _, answer = self._asked[question]
        try:
            body = answer.result(_WAIT_S)
        except TimeoutError:
            return None
        with self._lock:
            self._asked.pop(question, None)
        return body

    def close(self) -> None:
        self._outbox.put(None)
        self._process.kill()
        self._process.wait()

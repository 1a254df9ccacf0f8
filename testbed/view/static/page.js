// Asks the viewer for news a few times a second, and has each part of the page follow it.

import { parsed, pause } from "./asking.js";
import { BenchStrip } from "./bench.js";
import { byId, make, refill, say } from "./dom.js";
import { Inside } from "./inside.js";
import { Sweep } from "./sweep.js";

const POLL_MS = 300;
const FRESH_MS = 3000;
const LOST = "This page has lost the viewer, and Stop may not reach it. In a terminal, `testbed off` still works.";

const state = { logs: [], chosen: null, limits: {} };
const inside = new Inside(state);
const sweep = new Sweep(state, inside);
inside.onChange = () => sweep.markChosen();
const strips = [];
const failure = make("div", { className: "banner warn", role: "alert", hidden: true });
let heardAt = Date.now();

// The chosen log's bench, and every other that needs an eye on it.
function showBenches() {
  const lost = Date.now() - heardAt > FRESH_MS ? LOST : "";
  state.logs.forEach((log, number) => {
    if (!strips[number]) byId("benches").append((strips[number] = new BenchStrip(number)).element, failure);
    const { state: news, stop, no_stop, others } = log.bench;
    const matters = ["live", "unsafe"].includes(news) || stop || others.length || (news !== "ended" && !no_stop);
    strips[number].element.hidden = !matters && number !== (state.chosen ?? 0);
    strips[number].show(log, lost);
  });
}

function choose(number) {
  state.chosen = number;
  state.limits = {};
  byId("replaced").hidden = true;
  inside.point = null;
  sweep.refresh();
}

function showLogs(before) {
  const { logs } = state;
  // A run that is going, or else the latest.
  const rank = (log) => `${Number(log.bench.state === "live")} ${log.started ?? ""}`;
  if (state.chosen === null) {
    if (logs.every((log) => "revision" in log)) choose(logs.reduce((top, log, n) => (rank(log) >= rank(logs[top]) ? n : top), 0));
    else return;
  }
  const log = logs[state.chosen];
  document.title = `${log.name ?? log.label} · testbed view`;
  byId("logs").hidden = logs.length < 2;
  const titles = logs.map(({ label, name, started }) => [label, name, started && `${started.slice(0, 16).replace("T", " ")} UTC`]);
  refill(byId("log"), titles, () => titles.map((words, n) => make("option", { selected: n === state.chosen }, words.filter(Boolean).join(" · "))));

  logs.forEach((now, number) => {
    const was = before[number];
    if (was?.run_id && was.run_id !== now.run_id) {
      if (number === state.chosen) {
        state.limits = {}; // they were another plan's
        byId("replaced").hidden = !now.run_id;
      }
      inside.forget(number);
    }
    const drawn = number === state.chosen || byId("others").checked;
    if (drawn && was && "revision" in was && was.revision !== now.revision) sweep.refresh();
  });
  sweep.showProgress();
  const going = ["live", "starting"].includes(log.bench.state);
  byId("following").hidden = !going;
  if (going && log.latest) inside.follow(state.chosen, log.latest.index);
}

byId("log").onchange = (event) => choose(event.target.selectedIndex);
setInterval(showBenches, 500);
document.addEventListener("visibilitychange", showBenches);
for (;;) {
  // The news is as old as the question, however long its answer took.
  const askedAt = Date.now();
  const news = await fetch("news", { signal: AbortSignal.timeout(2 * FRESH_MS) })
    .then(parsed)
    .catch(() => null);
  if (news) {
    const before = state.logs;
    [state.logs, heardAt] = [news.logs, askedAt];
    say(failure, news.failure);
    showBenches();
    try {
      showLogs(before);
    } catch (error) {
      reportError(error); // the bench's news must go on
    }
  }
  await pause(state.chosen === null && performance.now() < FRESH_MS ? POLL_MS / 6 : POLL_MS);
}

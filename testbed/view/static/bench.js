// The strip with a bench's state and Stop. Only fresh news is ever shown as fact.

import { make, refill, signed } from "./dom.js";

const clock = (time_s) => new Date(time_s * 1000).toLocaleTimeString([], { hour12: false });
const onOff = (on) => (on ? "on" : "off");
const lamp = (kind, ...words) => make("div", { className: `cell lamp ${kind}` }, ...words);
const ending = (status) => status.doing === "switching off";
const cell = (kind, label, ...value) =>
  make("div", { className: `cell ${kind}`, title: label }, make("small", {}, label), ...value);
const banner = (kind, ...parts) => make("div", { className: `banner ${kind}`, role: "alert" }, ...parts);

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function lamps({ state, status, words }) {
  if (state === "live") {
    const bias = status.bias_on === null ? "Bias: yours" : `Bias ${onOff(status.bias_on)}`;
    // The next burst may have begun since this news, so a run that goes on never shows a plain "off".
    const off = ending(status) ? lamp("", "RF off") : lamp("paused", "RF off", make("small", {}, "between bursts"));
    return [status.rf_on ? lamp("on", "RF on") : off, lamp(status.bias_on ? "on" : "", bias)];
  }
  if (state === "unsafe") {
    return [lamp("alarm", /RF MAY STILL BE ON/.test(words) ? "RF MAY STILL BE ON" : "THE BENCH MAY NOT BE SAFE")];
  }
  return state === "ended" ? [] : [lamp("unknown", "RF unknown"), lamp("unknown", "Bias unknown")];
}

function readings(status, live) {
  const { drain_v, drain_a, drain_limit_a, input_dbm, done, total, left_s } = status;
  const milliamps = (amps) => `${(amps * 1e3).toFixed(amps < 0.01 ? 1 : 0)} mA`;
  const drain = [drain_a === null ? "–" : milliamps(drain_a), drain_v !== null && `at ${drain_v.toFixed(1)} V`];
  const left = live && left_s !== null && !ending(status) ? `, about ${duration(left_s)} left` : "";
  return [
    cell("reading", `Drain${drain_limit_a ? `, limit ${milliamps(drain_limit_a)}` : ""}`, drain.filter(Boolean).join(" ")),
    cell("reading", "Latest drive", input_dbm === null ? "–" : `${input_dbm.toFixed(1)} dBm`),
    cell("reading wide", status.doing || "Points", make("progress", { max: total || 1, value: done }), `${done} of ${total}${left}`),
  ];
}

function margins({ status }, latest) {
  const margin = (name, value, unit, title = "") =>
    make("span", { className: value < 0 ? "miss" : "", title }, `${name} ${signed(value, unit === "dB" ? 1 : 0)} ${unit}`);
  const bench = status.margins
    .filter(({ peak_dbm, limit_dbm }) => peak_dbm !== null && limit_dbm !== null)
    .map(({ name, key, peak_dbm, limit_dbm }) =>
      margin(name, limit_dbm - peak_dbm, "dB", `A peak of ${peak_dbm.toFixed(1)} dBm, and ${key} is ${limit_dbm} dBm`),
    );
  if (status.drain_a !== null && status.drain_limit_a) {
    bench.push(margin("drain current", 1e3 * (status.drain_limit_a - status.drain_a), "mA"));
  }
  const plan = latest?.problem ? [make("span", { className: "miss" }, "no metrics")] : [];
  plan.push(...(latest?.margins ?? []).map(({ name, margin_db }) => margin(name, margin_db, "dB")));
  return [
    ...(bench.length ? ["Margins to the bench's limits:", ...bench] : []),
    ...(plan.length ? [make("span", { className: "second" }, `Point ${latest.index}, to the plan's:`), ...plan] : []),
  ];
}

function outcome({ succeeded, text, time_s, release }, finished, dismiss) {
  if (succeeded === null) return banner("warn", "Stopping: ", make("code", {}, "testbed off"), " is at work. If that takes long, switch off by hand: RF, then drain, then gate.");
  if (!succeeded) {
    return banner("alarm", `STOP FAILED at ${clock(time_s)}. Switch off by hand: RF, then drain, then gate.\n${text}`);
  }
  const lines = text.split("\n");
  return banner(
    "good",
    make("button", { onclick: dismiss }, "Dismiss"),
    make("b", {}, `Stop at ${clock(time_s)}. ${lines.pop()}`),
    make("small", {}, lines.join(". ")),
    ...(release ? ["The bench refuses runs until you give ", make("code", {}, release), ". "] : []),
    ...(finished ? [] : ["To go on, give your run command with ", make("code", {}, "--resume"), "."]),
  );
}

export class BenchStrip {
  constructor(number) {
    this.number = number;
    this.cells = make("div", { className: "cells" });
    this.button = make("button", { className: "stop", onclick: () => this.stop([]) }, "Stop");
    this.margins = make("div", { className: "margins" });
    this.banners = make("div");
    this.outcome = make("div");
    const strip = make("div", { className: "strip" }, this.cells, this.button);
    this.element = make("div", { className: "bench" }, strip, this.margins, this.banners, this.outcome);
    this.reply = {};
  }

  async stop(also) {
    const query = new URLSearchParams([["log", this.number], ...also.map((other) => ["also", other])]);
    this.showReply({ sent: true });
    try {
      // Under no-referrer, some browsers would name no origin.
      const options = { method: "POST", referrer: "", referrerPolicy: "same-origin", signal: AbortSignal.timeout(5000) };
      this.showReply(await (await fetch(`stop?${query}`, options)).json());
    } catch {
      this.showReply({ refused: "The viewer did not answer. Give `testbed off --bench FILE` in a terminal, or switch off by hand." });
    }
  }

  showReply(reply) {
    this.reply = reply;
    const [lost, finished] = [this.lost, this.log.status === "finished"];
    const { stop } = this.log.bench;
    const dismiss = (words) => make("button", { onclick: () => this.showReply({}) }, words);
    refill(this.outcome, [reply, stop, lost, finished, this.dismissed], () => [
      reply.sent && banner("warn", "Stopping…"),
      reply.refused && banner("alarm", `NOTHING WAS STOPPED. ${reply.refused}`, dismiss("Dismiss")),
      reply.others &&
        banner(
          "warn",
          `Nothing has been stopped yet, since it is another command (process ${reply.others.join(", ")}) that would be.`,
          make("button", { onclick: () => this.stop(reply.others) }, "Stop that one"),
          dismiss("Leave it"),
        ),
      stop && !reply.sent && !(lost && stop.succeeded) && stop.time_s !== this.dismissed && outcome(stop, finished, () => (this.dismissed = stop.time_s)),
    ]);
  }

  // `lost` says why the page has no fresh word from the viewer, if it has none.
  show(log, lost) {
    Object.assign(this, { log, lost });
    const past = ["ended", "unsafe"].includes(log.bench.state);
    const bench = lost && !past ? { ...log.bench, state: "stale", words: "" } : log.bench;
    const { state, status, words, guardian, no_stop, stop, others } = bench;
    this.element.className = `bench ${state}`;
    this.button.disabled = Boolean(no_stop);
    this.button.title = no_stop || "Does what `testbed off` does: ends the run, switches RF off, and takes the bias down.";
    const mode = log.mode && log.mode !== "hardware" ? ` · ${log.mode.toUpperCase()}` : "";
    const when = past ? new Date(log.ended_s * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short", hour12: false }) : "";
    refill(this.cells, [log.name, mode, bench, when, log.count], () => [
      cell("name", log.label + mode, log.name ?? "No log yet"),
      ...lamps(bench),
      ...(status ? readings(status, state === "live") : []),
      state === "ended" && cell("wide", `Ended ${when}, with ${log.count} points and no fault in switching off. The bench is not watched now.`, words.split("\n")[0].split(":")[0]),
    ]);
    refill(this.margins, [status, log.latest], () => (status ? margins(bench, log.latest) : []));
    const doubt = stop?.succeeded && !lost ? "" : " RF and the bias may be on.";
    const heard = state === "stale" && status ? ` The figures above are from ${clock(status.time_s)}.${doubt}` : "";
    refill(this.banners, [state, words, heard, lost, guardian, no_stop, others], () => [
      others.length && banner("warn", `Another command (process ${others.join(", ")}) now holds this bench, so RF and the bias may be on.`),
      lost && banner("warn", make("b", {}, "Stale news. "), lost, heard),
      state === "stale" && !lost && banner("warn", make("b", {}, "Stale news. "), words, heard),
      ["starting", "unknown"].includes(state) && banner("", words),
      state === "ended" && log.status === "failed" && banner("warn", words),
      state === "unsafe" && banner("alarm", `The run ended ${when} with this:\n${words}`),
      ["live", "stale", "unsafe"].includes(state) && no_stop && banner("", no_stop),
      guardian && !others.length && banner(/MAY /.test(guardian) ? "alarm" : "", guardian),
    ]);
    this.showReply(this.reply);
  }
}

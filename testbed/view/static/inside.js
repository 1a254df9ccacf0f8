// The right half: one point's views, or two overlaid.

import { ask, coalesced } from "./asking.js";
import { byId, holdHeight, make, refill, signed, table, toggle } from "./dom.js";
import { Plot } from "./plot.js";

const CHARTS_A_TAB = 4;
const same = (one, other) => Boolean(one && other) && one[0] === other[0] && one[1] === other[1];

export class Inside {
  constructor(state) {
    // A point is [log, index].
    Object.assign(this, { state, plots: new Map(), point: null, pinned: null, about: null, onChange: () => {} });
    this.refresh = coalesced(() => this.load());
    this.pages = [...byId("views").children];
    this.showTab(this.pages[0]);
    this.showButtons();
    byId("index").onchange = ({ target }) => {
      if (target.value !== "" && target.validity.valid) this.open(this.state.chosen, target.valueAsNumber);
    };
    for (const way of ["lower", "higher"]) byId(way).onclick = () => this.open(this.about.log, this.about[way]);
    addEventListener("keydown", ({ key, target, altKey }) => {
      const way = { ArrowLeft: "lower", ArrowRight: "higher" }[key];
      if (way && !altKey && !target.matches("input, select")) byId(way).click();
    });
    byId("pin").onclick = () => {
      this.pinned = this.pinned ? null : this.point;
      this.refresh();
    };
  }

  get points() {
    return [same(this.pinned, this.point) ? null : this.pinned, this.point].filter(Boolean);
  }

  holds(log, index) {
    return this.points.some((point) => same(point, [log, index]));
  }

  open(log, index, overlay = false) {
    if (overlay) this.pinned ??= this.point;
    this.point = [log, index];
    byId("follow").checked = false;
    byId("about").classList.add("waiting");
    this.refresh();
  }

  // For when the user has chosen none.
  suggest(log, index) {
    if (this.point) return;
    this.point = [log, index];
    this.refresh();
  }

  follow(log, index) {
    if (!byId("follow").checked || same(this.point, [log, index])) return;
    this.point = [log, index];
    this.refresh();
  }

  forget(log) {
    if (this.point?.[0] === log) this.point = null;
    if (this.pinned?.[0] === log) this.pinned = null;
    this.refresh();
  }

  showTab(chosen) {
    for (const page of this.pages) page.hidden = page !== chosen;
    const tabs = this.pages.map((page) => toggle([page.dataset.tab], page === chosen, () => this.showTab(page)));
    byId("point-tabs").replaceChildren(...tabs);
    for (const plot of this.plots.values()) plot.draw();
  }

  showButtons() {
    for (const way of ["lower", "higher"]) byId(way).disabled = (this.about?.[way] ?? null) === null;
    byId("pin").disabled = !this.point;
    byId("pin").textContent = this.pinned ? `Unpin point ${this.pinned[1]}` : "Pin to overlay";
    byId("pin").setAttribute("aria-pressed", Boolean(this.pinned));
    byId("point-tabs").hidden = byId("views").hidden = !this.about;
  }

  async load() {
    const { points } = this;
    this.onChange();
    const found = points.length ? await ask({ about: "points", points, limits: this.state.limits }) : {};
    this.about = found.points?.at(-1) ?? null;
    this.showButtons();
    if (document.activeElement !== byId("index")) byId("index").value = points.at(-1)?.[1] ?? "";
    byId("about").classList.remove("waiting");
    if (!this.about) {
      const [className, text] = found.error ? ["trouble", found.error] : ["note", "Click a point on a curve to look inside it."];
      return byId("about").replaceChildren(make("p", { className }, text));
    }
    byId("about").replaceChildren(...found.points.map((point) => this.describe(point, found.points.length > 1)));
    holdHeight(byId("about"), byId("follow").checked && !byId("following").hidden);
    this.showSheets(found.points);
    this.drawn = points;
    // The heading has each point's whole name. A legend needs just enough of it to tell two apart.
    const names = found.charts[0].legend.slice(0, points.length).map(({ label }) => label);
    const brief = (label) => {
      const name = names.find((each) => label.includes(each));
      if (!name) return label;
      return points.length > 1 ? label.replace(name, () => name.split(", ")[0]) : label.replace(name, "").replace(/^: /, "");
    };
    const keyed = (chart) => {
      const legend = chart.legend.map((key) => ({ ...key, label: brief(key.label) }));
      return { ...chart, legend: legend.filter(({ label }) => label) };
    };
    await Promise.all(found.charts.map((chart, place) => this.plotOf(chart, place).show(keyed(chart))));
    byId("views").dataset.drawn = found.points.map(({ index }) => index).join(" ");
  }

  nameOf({ log, index }) {
    const { logs } = this.state;
    return `Point ${index}${logs.length > 1 ? ` of ${logs[log].label}` : ""}`;
  }

  describe(point, paired) {
    const figure = (className, words, value) => make("span", { className }, make("i", {}, `${words} `), value);
    const margin = ({ name, margin_db }) => figure(margin_db < 0 ? "miss" : "pass", `${name} margin`, `${signed(margin_db, 2)} dB`);
    const named = paired || this.state.logs.length > 1;
    return make(
      "div",
      {},
      make("div", { className: "figures" }, make("b", {}, named ? `${this.nameOf(point)}: ${point.setting}` : point.setting), make("div", { className: "figures" }, ...point.margins.map(margin))),
      make("div", { className: "figures" }, ...point.figures.map(([words, value]) => figure("", words, value))),
      point.problem && make("p", { className: "trouble" }, `No metrics: ${point.problem}.`),
      point.warnings.length && make("p", { className: "caution" }, point.warnings.map((text) => `⚠\u00a0${text}.`).join(" ")),
    );
  }

  showSheets(points) {
    const sheet = (title, part) => {
      const keys = [...new Set(points.flatMap((point) => Object.keys(point[part])))];
      const rows = keys.map((key) => [key, ...points.map((point) => point[part][key] ?? "-")]);
      return table({ title, heads: ["", ...points.map((point) => this.nameOf(point))], rows });
    };
    refill(byId("estimates"), points, () => [sheet("The receiver's estimates", "estimates"), sheet("Results", "results")]);
    refill(byId("transcript"), points, () =>
      points.flatMap((point) => [
        make("h3", {}, `${this.nameOf(point)}: commands and replies since the burst before it`),
        make("pre", {}, point.transcript || "There are none. A simulated bench has no commands."),
      ]),
    );
  }

  plotOf({ name }, place) {
    if (!this.plots.has(name)) {
      const plot = new Plot(name);
      plot.options.onWindow = coalesced(async () => {
        const { chart } = plot;
        if (!chart.panel?.whole) return;
        const { start, end } = plot.figure.x_range;
        const finer = await ask({ about: "trace", points: this.drawn, chart: name, window: [start, end] });
        if (plot.chart === chart) plot.refine(finer);
      });
      this.plots.set(name, plot);
      this.pages[Math.floor(place / CHARTS_A_TAB)].append(plot.element);
    }
    return this.plots.get(name);
  }
}

// The left half: the answer, the limits, the curves and the tables.

import { ask, coalesced } from "./asking.js";
import { byId, holdHeight, make, refill, say, table, toggle } from "./dom.js";
import { Plot } from "./plot.js";

const TABS = { mask: "Mask", errors: "Errors", efficiency: "Efficiency", alternate: "Alternate", occupied: "Bandwidth" };
const MOST_LOST = 60;

export class Sweep {
  // `inside` is the other half of the page.
  constructor(state, inside) {
    Object.assign(this, { state, inside, plots: new Map(), hidden: new Set(), tab: null, condition: null });
    this.refresh = coalesced(() => this.load());
    byId("others").onchange = byId("every").ontoggle = this.refresh;
    byId("condition").onchange = (event) => {
      this.condition = event.target.value;
      for (const plot of this.plots.values()) plot.reset();
      this.refresh();
    };
    byId("moved").onclick = () => this.moveLimits({});
  }

  moveLimits(limits) {
    this.state.limits = limits;
    this.refresh();
    this.inside.refresh();
  }

  // Null drops the limit. One that cannot be dropped goes back to the plan's.
  moveLimit(chart, value_db) {
    const { key, droppable } = this.found.limits.find((each) => each.chart === chart);
    const limits = { ...this.state.limits, [key]: value_db };
    if (value_db === null && !droppable) delete limits[key];
    this.moveLimits(limits);
  }

  async load() {
    const { chosen: log, limits } = this.state;
    const { run_id, problem } = this.state.logs[log];
    if (problem) return this.clear(log, problem);
    const question = { log, limits, condition: this.condition, others: byId("others").checked };
    const found = await ask({ about: "sweep", ...question, every_point: byId("every").open });
    if (log !== this.state.chosen) return;
    byId("moved").hidden = !Object.keys(limits).length;
    if (found.error && this.shown !== `${log} ${run_id}`) return this.clear(log, found.error);
    say(byId("trouble"), found.error && `${found.error}\nWhat follows is as it was before.`);
    if (found.error) return;
    this.shown = `${log} ${run_id}`;
    await this.show(log, found);
    if (found.first_point !== undefined) this.inside.suggest(log, found.first_point);
  }

  clear(log, reason) {
    this.shown = null;
    say(byId("trouble"), "");
    return this.show(log, { answer: reason, cautions: [], lost: [], conditions: [] });
  }

  async show(log, found) {
    this.found = found;
    const open = (index, overlay) => this.inside.open(log, index, overlay);
    say(byId("answer"), (found.unfinished ? "So far: " : "") + found.answer);
    holdHeight(byId("answer"), found.unfinished);
    byId("answer").classList.toggle("provisional", Boolean(found.provisional));
    this.showProgress();
    this.showCautions(found.cautions);
    this.showChoices(found);
    byId("lost").hidden = !found.lost.length;
    refill(byId("lost"), [log, found.lost], () => [
      "Points without metrics: ",
      ...found.lost.slice(0, MOST_LOST).map((index) => make("button", { onclick: (event) => open(index, event.shiftKey) }, `${index}`)),
      found.lost.length > MOST_LOST && " and more, under Every point.",
    ]);
    refill(byId("tables"), [log, found.best, found.best_points, found.notes, found.tables], () =>
      found.best
        ? [
            table(found.best, (row, overlay) => open(found.best_points[row], overlay)),
            ...found.notes.map((text) => make("p", { className: "note" }, text)),
            ...found.tables.map((rows) => table(rows)),
          ]
        : [],
    );
    byId("every").hidden = !this.shown;
    const { every_point: every, probes } = found;
    refill(byId("every").lastChild, [log, every, probes], () =>
      every ? [table(every, (row, overlay) => open(Number(every.rows[row][0]), overlay)), probes.rows.length && table(probes)] : [],
    );
    await this.showCurves();
  }

  showProgress() {
    const { count, unchecked } = this.state.logs[this.state.chosen];
    const { provisional, command } = this.found ?? {};
    refill(byId("basis"), [this.shown, command, provisional && [count, unchecked]], () => {
      if (provisional) return [`Provisional: as the run stored it. Analysing afresh, ${count - unchecked} of ${count} points…`];
      return this.shown ? ["As given by ", make("code", {}, command)] : [];
    });
  }

  showCautions(cautions) {
    const box = byId("cautions");
    box.hidden = !cautions.length;
    const more = cautions.length > 1 ? ` (${cautions.length - 1} more)` : "";
    box.firstChild.textContent = (cautions[0] ?? "") + more;
    refill(box.lastChild, cautions, () => cautions.slice(1).map((text) => make("li", {}, text)));
  }

  showChoices({ conditions, condition, limits = [] }) {
    const select = byId("condition");
    select.hidden = conditions.length < 2;
    refill(select, conditions, () => conditions.map(([value, title]) => make("option", { value }, title)));
    select.value = condition;
    refill(byId("limits"), limits.map(({ key }) => key), () =>
      limits.map(({ chart, words }) => {
        const input = make("input", { type: "number", step: 0.1, placeholder: "none", id: `limit-${chart}` });
        input.onchange = () => {
          if (input.validity.badInput) return;
          if (!input.value) input.blur(); // so that it is given whatever limit then holds
          this.moveLimit(chart, input.value ? input.valueAsNumber : null);
        };
        const title = `The ${words} limit in dB. Type it here, or drag its line. Leave it empty for none.`;
        return make("label", { title }, `${words} at ${chart === "evm" ? "most" : "least"} `, input, " dB");
      }),
    );
    for (const { chart, value_db } of limits) {
      const input = byId(`limit-${chart}`);
      if (document.activeElement !== input) input.value = value_db ?? "";
    }
  }

  plotOf(name) {
    if (!this.plots.has(name)) {
      const numberOf = (path) => this.state.logs.findIndex((log) => log.path === path);
      const plot = new Plot(name, {
        hidden: this.hidden,
        onHide: (scheme) => {
          if (!this.hidden.delete(scheme)) this.hidden.add(scheme);
          for (const each of this.plots.values()) each.draw(true);
        },
        isChosen: (path, index) => this.inside.holds(numberOf(path), index),
        onPoint: (path, index, overlay) => this.inside.open(numberOf(path), index, overlay),
        onLimit: ["evm", "aclr"].includes(name) ? (value) => this.moveLimit(name, Number(value.toFixed(1))) : null,
      });
      this.plots.set(name, plot);
      byId("curves").append(plot.element);
    }
    return this.plots.get(name);
  }

  markChosen() {
    for (const plot of this.plots.values()) plot.markChosen();
  }

  async showCurves() {
    const charts = (this.found.charts ?? []).filter(({ panel }) => panel);
    const names = charts.map(({ name }) => name);
    // At first the limit that binds, and from then on the same, so that the plot does not change under the user.
    const tab = [this.tab, this.found.binding, names[0]].find((name) => names.includes(name));
    if (tab && this.found.best_points) this.tab ??= tab;
    byId("curve-tabs").hidden = !tab;
    refill(byId("curve-tabs"), [names, tab], () =>
      charts.map(({ name, title }) =>
        toggle([TABS[name] ?? title], name === tab, () => {
          this.tab = name;
          this.showCurves();
        }),
      ),
    );
    const plot = tab && this.plotOf(tab);
    for (const each of this.plots.values()) each.element.hidden = each !== plot;
    await plot?.show(charts.find(({ name }) => name === tab));
    byId("curves").dataset.drawn = tab ?? "";
  }
}

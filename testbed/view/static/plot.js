// Draws a figure's description (testbed/figures/description.py) with BokehJS.
// A plot is built once and then only given new data, which is quick and keeps the user's zoom.
// Names, legends and the values under the pointer are the page's own text: Bokeh would read $$ and @ in them.

import { make, refill, toggle } from "./dom.js";

const MARKERS = {
  o: ["circle", "●"], v: ["inverted_triangle", "▼"], s: ["square", "■"], "^": ["triangle", "▲"],
  D: ["diamond", "◆"], P: ["plus", "✚"], X: ["x", "✕"], "*": ["star", "★"], h: ["hex", "⬢"],
  p: ["hex", "⬢"], "<": ["triangle_pin", "▲"], ">": ["square_pin", "■"], d: ["diamond", "◆"],
  H: ["hex", "⬢"], 8: ["circle", "●"], "+": ["cross", "+"], x: ["x", "✕"], _: ["dash", "–"],
};
const DASHES = { solid: [], dashed: [6, 4], dotted: [2, 3] };
const STROKES = { solid: "━", dashed: "╍", dotted: "┄", none: "■" };
const PX_PER_PT = 1.5;
const MOST_LETTERS = 28; // up the side of a small plot
const REACH_PX = 24;

const script = (src) =>
  new Promise((onload, onerror) => document.head.append(make("script", { src, async: false, onload, onerror })));
const loaded = Promise.all(["bokeh.min.js", "bokeh-api.min.js"].map(script));
const readout = document.body.appendChild(make("div", { id: "readout", hidden: true }));

function unpacked(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
  return new Float64Array(bytes.buffer);
}

const marksOf = (panel) => panel.marks.map((mark) => ({ ...mark, x: unpacked(mark.x), y: unpacked(mark.y) }));
const markerOf = (look) => MARKERS[look.marker] ?? MARKERS.o;

function swatch(look) {
  const sign = look.marker ? (look.hollow ? "○" : markerOf(look)[1]) : STROKES[look.line];
  const element = make("span", { className: "swatch" }, sign);
  Object.assign(element.style, { color: look.colour, opacity: Math.max(look.opacity, 0.35) });
  return element;
}

function valueText(axis, value) {
  const text = axis.scale === "log" ? value.toExponential(2) : String(Number(value.toPrecision(5)));
  return `${axis.name}: ${text} ${axis.unit}`;
}

// One row of columns for each line, band and marker.
function columnsOf(marks) {
  const lines = { xs: [], ys: [], colour: [], width: [], alpha: [], dash: [] };
  const dots = { x: [], y: [], colour: [], fill: [], alpha: [], size: [], marker: [] };
  const cloud = { x: [], y: [], colour: [], alpha: [], size: [] };
  const bands = { x0: [], x1: [], colour: [], alpha: [] };
  const add = (columns, row) => Object.keys(columns).forEach((name) => columns[name].push(row[name]));
  for (const { kind, x, y, look, dense } of marks.filter((mark) => mark.kind !== "Level")) {
    const { colour, opacity: alpha } = look;
    const size = look.size_pt * PX_PER_PT;
    if (kind === "Band") {
      add(bands, { x0: x[0], x1: x[1], colour, alpha });
    } else if (kind === "Dots") {
      x.forEach((_, n) => add(cloud, { x: x[n], y: y[n], colour, alpha, size: size * 0.8 }));
    } else {
      if (look.line !== "none") {
        add(lines, { xs: x, ys: y, colour, alpha, width: look.width_pt * 1.2, dash: DASHES[look.line] });
      }
      if (look.marker && !dense) {
        const row = { colour, alpha, size, fill: look.hollow ? 0 : alpha, marker: markerOf(look)[0] };
        x.forEach((_, n) => add(dots, { ...row, x: x[n], y: y[n] }));
      }
    }
  }
  return { bands, lines, cloud, dots };
}

export class Plot {
  // Of `options`: hidden, the set of schemes that are not drawn, and onHide(scheme); isChosen(log, index) and
  // onPoint(log, index, overlay); onLimit(value) for a limit that may be dragged; onWindow() after a zoom in x.
  constructor(name, options = {}) {
    this.options = options;
    this.host = make("div");
    this.title = make("b");
    this.resetButton = make("button", { hidden: true, onclick: () => this.reset() }, "Reset zoom");
    this.wholeButton = make("button", { hidden: true }, "Whole capture");
    this.wholeButton.onclick = () => this.figure.x_range.setv({ start: 0, end: this.chart.panel.whole[1] });
    this.panButton = toggle(["Pan"], false, () => this.dragToPan(!this.panning));
    this.panButton.title = "Dragging moves the plot, in place of zooming";
    const enlarge = make("button", { className: "enlarge" }, "Enlarge");
    enlarge.onclick = () => (enlarge.textContent = this.element.classList.toggle("large") ? "Shrink" : "Enlarge");
    this.legend = make("div", { className: "legend" });
    this.caption = make("p", { className: "caption" });
    this.element = make(
      "figure",
      { plot: this },
      make("figcaption", {}, this.title, this.wholeButton, this.panButton, this.resetButton, enlarge),
      make("div", { className: "canvas" }, this.host),
      this.legend,
      this.caption,
    );
    this.element.dataset.chart = name;
    this.zoomed = false;
    this.queue = Promise.resolve();
    this.listen();
  }

  show(chart) {
    this.chart = chart;
    this.marks = chart.panel ? marksOf(chart.panel) : [];
    this.title.textContent = chart.title;
    this.title.title = this.caption.textContent = chart.caption;
    this.showButtons();
    this.element.classList.toggle("empty", !chart.panel);
    return this.draw(true);
  }

  // A plot that is out of sight is drawn when its tab is chosen.
  draw(changed = false) {
    this.outdated ||= changed;
    this.queue = this.queue.then(() => this.update()).catch((error) => reportError(error));
    return this.queue;
  }

  get visibleMarks() {
    return this.marks.filter((mark) => !this.options.hidden?.has(mark.scheme));
  }

  async update() {
    if (!this.outdated || !this.chart?.panel || !this.element.offsetParent) return;
    await loaded;
    this.outdated = false;
    const { panel } = this.chart;
    if (!panel) return;
    this.fillLegend();
    const scales = `${panel.x.scale} ${panel.y.scale}`;
    const isNew = scales !== this.scales;
    if (isNew) this.build(panel);
    this.scales = scales;
    const side = panel.y.label.length > MOST_LETTERS ? panel.y.unit : panel.y.label;
    for (const [[axis], text] of [[this.figure.xaxes, panel.x.label], [this.figure.yaxes, side]]) {
      if (axis.axis_label?.text !== text) axis.axis_label = new Bokeh.PlainText({ text });
    }
    const marks = this.visibleMarks;
    for (const [name, data] of Object.entries(columnsOf(marks))) this.sources[name].data = data;
    this.placeLevels(marks.filter((mark) => mark.kind === "Level"));
    this.markChosen();
    this.goHome();
    if (isNew) {
      this.view = await Bokeh.Plotting.show(this.figure, this.host);
      await this.view.ready;
      this.goHome();
    }
    await this.view.ready;
    if (this.zoomed) this.options.onWindow?.();
  }

  build(panel) {
    this.view?.remove();
    this.view = null;
    this.zoomed = false;
    const [x_range, y_range] = [panel.x, panel.y].map(({ range }) => new Bokeh.Range1d({ start: range[0], end: range[1] }));
    const box = new Bokeh.BoxZoomTool({ dimensions: "both", match_aspect: panel.equal });
    const pan = new Bokeh.PanTool();
    const wheel = new Bokeh.WheelZoomTool({ modifiers: { ctrl: true } });
    const kind = (axis) => (axis.scale === "log" ? "log" : "linear");
    const figure = Bokeh.Plotting.figure({
      x_range, y_range, x_axis_type: kind(panel.x), y_axis_type: kind(panel.y),
      tools: [box, pan, wheel], active_drag: box, active_scroll: wheel,
      sizing_mode: "stretch_both", toolbar_location: null, title: null,
      min_border: 6, min_border_right: 10, outline_line_color: "#c3c9d1", lod_threshold: null, context_menu: null,
    });
    this.drags = { box, pan };
    for (const axis of figure.axes) {
      axis.setv({
        axis_label_text_font: "system-ui", axis_label_text_font_style: "normal", axis_label_text_font_size: "11px",
        major_label_text_font: "system-ui", major_label_text_font_size: "10px", axis_label_standoff: 2,
        major_label_standoff: 3, major_tick_in: 0, major_tick_out: 3, major_tick_line_color: "#9aa1ab",
        minor_tick_line_color: null, axis_line_color: null,
      });
    }
    if (panel.x.scale === "integer") figure.xaxes[0].ticker.min_interval = 1;
    for (const grid of figure.grids) grid.grid_line_color = "#eceff3";

    const empty = { ...columnsOf([]), chosen: { x: [], y: [] } };
    this.sources = Object.fromEntries(Object.entries(empty).map(([name, data]) => [name, new Bokeh.ColumnDataSource({ data })]));
    const glyph = (name, Glyph, fields, fixed = {}) => {
      const columns = Object.entries(fields).map(([property, field]) => [property, { field }]);
      figure.add_glyph(new Glyph({ ...Object.fromEntries(columns), ...fixed }), this.sources[name]);
    };
    const place = { x: "x", y: "y" };
    glyph("bands", Bokeh.VStrip, { x0: "x0", x1: "x1", fill_color: "colour", fill_alpha: "alpha" }, { line_color: null });
    glyph("lines", Bokeh.MultiLine, { xs: "xs", ys: "ys", line_color: "colour", line_width: "width", line_alpha: "alpha", line_dash: "dash" });
    glyph("cloud", Bokeh.Scatter, { ...place, size: "size", fill_color: "colour", fill_alpha: "alpha" }, { line_color: null, marker: "square" });
    glyph("dots", Bokeh.Scatter, { ...place, size: "size", marker: "marker", line_color: "colour", line_alpha: "alpha", fill_color: "colour", fill_alpha: "fill" }, { line_width: 1.2 });
    glyph("chosen", Bokeh.Scatter, place, { size: 19, marker: "square", line_color: "#1f2630", line_width: 1.5, fill_color: "#ffd23f", fill_alpha: 0.35 });

    this.figure = figure;
    this.levels = [];
    for (const range of [x_range, y_range]) range.change.connect(() => this.rangeChanged());
    for (const side of ["inner_width", "inner_height"]) figure.properties[side].change.connect(() => this.goHome());
  }

  placeLevels(marks) {
    while (this.levels.length < marks.length) {
      const span = new Bokeh.Span({ dimension: "width", hover_line_width: 4 });
      span.pan.connect(([phase]) => {
        this.dragging = phase !== "pan:end";
        if (!this.dragging) this.options.onLimit(span.location);
      });
      this.figure.add_layout(span);
      this.levels.push(span);
    }
    if (this.dragging) return;
    this.levels.forEach((span, n) => {
      span.visible = n < marks.length;
      if (!span.visible) return;
      const { colour, line, width_pt } = marks[n].look;
      span.setv({
        location: marks[n].y[0], line_color: colour, hover_line_color: colour, line_width: width_pt * 1.4,
        line_dash: DASHES[line], editable: Boolean(this.options.onLimit),
      });
    });
  }

  markChosen() {
    const data = { x: [], y: [] };
    for (const mark of this.figure ? this.visibleMarks : []) {
      mark.points?.forEach((index, n) => {
        if (!this.options.isChosen?.(mark.log, index)) return;
        data.x.push(mark.x[n]);
        data.y.push(mark.y[n]);
      });
    }
    if (this.figure) this.sources.chosen.data = data;
  }

  fillLegend() {
    const { hidden, onHide } = this.options;
    const schemeOf = ({ look }) =>
      this.marks.find((mark) => mark.scheme && mark.look.colour === look.colour && mark.look.marker === look.marker)?.scheme;
    const keys = this.chart.legend.map((key) => ({ ...key, scheme: hidden && schemeOf(key) }));
    refill(this.legend, [keys, [...(hidden ?? [])]], () =>
      keys.map(({ label, look, scheme }) =>
        scheme ? toggle([swatch(look), label], !hidden.has(scheme), () => onHide(scheme)) : make("span", {}, swatch(look), label),
      ),
    );
  }

  // Fit the ranges to the data, unless the user has zoomed.
  goHome() {
    const panel = this.chart.panel;
    if (!panel) return;
    const home = [panel.x.range, panel.y.range];
    const frame = this.view?.frame.bbox;
    if (panel.equal && frame?.width > 0 && frame.height > 0) {
      const sides = [frame.width, frame.height];
      const unitsPerPx = Math.max(...home.map(([low, high], n) => (high - low) / sides[n]));
      home.forEach(([low, high], n) => (home[n] = [-1, 1].map((side) => (low + high + side * unitsPerPx * sides[n]) / 2)));
    }
    this.home = home;
    if (this.zoomed) return;
    this.homing = true;
    this.ranges.forEach((range, n) => range.setv({ start: home[n][0], end: home[n][1] }));
    this.homing = false;
  }

  get ranges() {
    return [this.figure.x_range, this.figure.y_range];
  }

  rangeChanged() {
    if (this.homing || !this.home) return;
    this.zoomed = this.ranges.some(({ start, end }, n) => start !== this.home[n][0] || end !== this.home[n][1]);
    this.showButtons();
    if (this.zoomed) this.options.onWindow?.();
  }

  dragToPan(panning) {
    this.panning = panning;
    this.panButton.setAttribute("aria-pressed", panning);
    this.drags[panning ? "pan" : "box"].active = true;
  }

  showButtons() {
    if (this.panning && !this.zoomed) this.dragToPan(false);
    this.resetButton.hidden = this.panButton.hidden = !this.zoomed;
    this.wholeButton.hidden = this.zoomed || !this.chart.panel?.whole;
  }

  reset() {
    this.zoomed = false;
    if (this.figure) this.show(this.chart);
  }

  // Finer samples of the traces, for the range that has been zoomed to.
  refine(chart) {
    if (!chart.panel || !this.zoomed) return;
    this.marks = marksOf(chart.panel);
    this.sources.lines.data = columnsOf(this.visibleMarks).lines;
  }

  // Where on the page a value is drawn.
  placeOf(x, y) {
    const { left, top } = this.host.getBoundingClientRect();
    return [left + this.view.frame.x_scale.compute(x), top + this.view.frame.y_scale.compute(y)];
  }

  // The value that is drawn nearest to the pointer. On a sweep's curves a point goes before a ring or a floor.
  nearest({ clientX, clientY }) {
    if (!this.view) return null;
    const { left, top } = this.host.getBoundingClientRect();
    const { bbox, x_scale, y_scale } = this.view.frame;
    const [px, py] = [clientX - left, clientY - top];
    if (!bbox.contains(px, py)) return null;
    let found = { px, py, distance: REACH_PX };
    for (const mark of this.visibleMarks.filter(({ x, y }) => x.length === y.length)) {
      const [xs, ys] = [x_scale.v_compute(mark.x), y_scale.v_compute(mark.y)];
      const handicap = this.options.onPoint && !mark.points?.length ? 4 : 0;
      for (let n = 0; n < xs.length; n++) {
        const distance = Math.hypot(xs[n] - px, ys[n] - py) + handicap;
        if (distance < found.distance) found = { distance, mark, x: mark.x[n], y: mark.y[n], index: mark.points?.[n] };
      }
    }
    return found.mark ? found : { x: x_scale.invert(px), y: y_scale.invert(py) };
  }

  listen() {
    const on = (name, action) => this.host.addEventListener(name, action, { capture: true });
    let pressed = null;
    on("pointerleave", () => (readout.hidden = true));
    on("pointerdown", (event) => (pressed = event));
    on("pointerup", (event) => {
      const still = pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 4;
      const found = still && event.button === 0 ? this.nearest(event) : null;
      if (found?.index !== undefined) this.options.onPoint?.(found.mark.log, found.index, event.shiftKey);
    });
    on("pointermove", (event) => {
      const found = this.chart?.panel && this.nearest(event);
      readout.hidden = !found;
      if (!found) return;
      const { x, y } = this.chart.panel;
      const point = found.index === undefined ? "" : `Point ${found.index}: click to open, Shift-click to overlay`;
      const lines = [found.mark?.series ?? "At the pointer", valueText(x, found.x), valueText(y, found.y), point];
      readout.textContent = lines.filter(Boolean).join("\n");
      const before = (at, size, room) => (at + 16 + size > room ? at - 12 - size : at + 16);
      readout.style.left = "0";
      readout.style.left = `${before(event.clientX, readout.offsetWidth, innerWidth)}px`;
      readout.style.top = `${before(event.clientY, readout.offsetHeight, innerHeight)}px`;
    });
  }
}

// Building the page. Every text goes in as a text node, so none of it can become markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter(Boolean));
  return element;
}

const shown = new WeakMap();

// Rebuild only when `key` changes, or a click or a selection that is under way would be lost.
export function refill(element, key, children) {
  const text = JSON.stringify(key);
  if (shown.get(element) === text) return;
  shown.set(element, text);
  element.replaceChildren(...children().filter(Boolean));
}

export function say(element, text) {
  element.hidden = !text;
  if (element.textContent !== (text || "")) element.textContent = text;
}

// While `holding`, it never shrinks, or the plots under it would jump with each new point.
export function holdHeight(element, holding) {
  element.style.minHeight = holding ? `${element.offsetHeight}px` : "";
}

export function toggle(children, pressed, onclick) {
  const button = make("button", { onclick }, ...children);
  button.setAttribute("aria-pressed", pressed);
  return button;
}

export function table({ title, heads, rows }, choose = null) {
  const row = (cells, place) => {
    const line = make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
    if (choose) {
      line.tabIndex = 0;
      line.onclick = (event) => choose(place, event.shiftKey);
      line.onkeydown = (event) => event.key === "Enter" && choose(place, event.shiftKey);
    }
    return line;
  };
  const head = make("thead", {}, make("tr", {}, ...heads.map((text) => make("th", {}, text))));
  const body = make("tbody", {}, ...rows.map(row));
  const className = ["Limited by", "Note"].includes(heads.at(-1)) ? "scroll worded" : "scroll";
  return make("div", { className }, make("table", {}, make("caption", {}, title), head, body));
}

export const signed = (value, digits = 1) => `${value < 0 ? "−" : "+"}${Math.abs(value).toFixed(digits)}`;

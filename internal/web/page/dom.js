// Builds elements. Text only ever goes through textContent, so a key or an error cannot become markup.

export const byId = (id) => document.getElementById(id);

// Characters that show as nothing, or that reorder their neighbours, are spelt out.
const unseen = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;
export const visible = (text) => text.replace(unseen, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

// content is a string, or a list of elements.
export function element(tag, className, content) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  if (Array.isArray(content)) node.append(...content);
  else node.textContent = content;
  return node;
}

export function shape(tag, attributes, children = []) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Sets what stands between backticks as code.
export const prose = (text) => text.split("`").map((part, i) => element(i % 2 ? "code" : "span", "", part));

export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return element("p", "muted", whenEmpty);
  const line = (tag, cells) => element("tr", "", cells.map((cell) => element(tag, "", cell instanceof Node ? [cell] : cell)));
  return element("table", "", [
    element("thead", "", [line("th", headings)]),
    element("tbody", "", rows.map((cells) => line("td", cells))),
  ]);
}

// Leaves what has not changed alone, so that a refresh keeps the reader's selection and focus.
export function fill(id, ...nodes) {
  const parent = byId(id);
  const old = parent.childNodes;
  if (old.length !== nodes.length || nodes.some((node, i) => !node.isEqualNode(old[i]))) parent.replaceChildren(...nodes);
}

export const say = (id, text) => fill(id, ...(text ? [element("span", "", text)] : []));

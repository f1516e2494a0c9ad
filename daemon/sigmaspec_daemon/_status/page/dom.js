// Builds elements, and brings the page into line with them. Strings only ever become text.

const maker = (namespace) => (tag, attributes = {}, ...children) => {
  const [name, ...classes] = tag.split(".");
  const element = document.createElementNS(`http://www.w3.org/${namespace}`, name);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [key, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
};

/** `html("p.note", {title}, ...children)`. False attributes and empty children are left out. */
export const html = maker("1999/xhtml");
export const svg = maker("2000/svg");

export const icon = (name) =>
  svg("svg.icon", { "aria-hidden": true }, svg("use", { href: `#${name}` }));

/** Make `shown` equal to `wanted` in place, so that focus, clicks and selections survive. */
export function update(shown, wanted) {
  if (shown.nodeName !== wanted.nodeName) return shown.replaceWith(wanted);
  if (shown.nodeType === Node.TEXT_NODE) {
    if (shown.data !== wanted.data) shown.data = wanted.data;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  shown.readout = wanted.readout;
  const [old, fresh] = [[...shown.childNodes], [...wanted.childNodes]];
  fresh.forEach((child, i) => (i < old.length ? update(old[i], child) : shown.append(child)));
  old.slice(fresh.length).forEach((child) => child.remove());
}

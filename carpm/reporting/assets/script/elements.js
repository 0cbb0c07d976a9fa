"use strict";
// The files of this folder are joined into one script, in the order that page.py gives.
// Users' text reaches the page only through textContent, so it is never read as markup.
const byId = (id) => document.getElementById(id);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return Object.assign(node, { textContent: text });
}

function button(text, onClick) {
  return Object.assign(element("button", text), { type: "button", onclick: onClick });
}

// A button that is truly disabled loses the keyboard's focus.
function offer(id, isPossible, action) {
  byId(id).setAttribute("aria-disabled", !isPossible);
  byId(id).onclick = isPossible ? action : null;
}

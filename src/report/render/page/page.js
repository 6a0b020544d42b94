"use strict";

/**
 * The frames come from `film.rs`.
 * @typedef {{name: string, value: string, dangles: boolean}} Slot
 * @typedef {{label: string, fields: Slot[], branches?: Branch[]}} Cell
 * @typedef {{link: Slot, cells: Cell[]}} Branch
 * @typedef {{kind: "thread" | "resource" | "shared" | "other", name: string, status: string, variables: Slot[], cells: Cell[]}} Holder
 * @typedef {{thread: string, line: number, text: string, effect: string, is_faulty: boolean}} Step
 * @typedef {{step: Step | null, place: number | null, news: string[], boxes: Holder[], has_levels?: boolean}} Frame
 * @typedef {{x: number, y: number, dx: number, dy: number}} Port A point on a box's edge, and the way out.
 */

const GLIDE_MS = 450;

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Strings become text nodes, so nothing from the program is ever read as markup.
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {Slot} slot */
function drawSlot(slot) {
  const value = element("span", slot.dangles ? "value dangles" : "value", slot.dangles ? `${slot.value} freed` : slot.value);
  if (slot.value.startsWith("#") && !slot.dangles) value.dataset.target = slot.value;
  return element("span", "slot", slot.name, value);
}

/**
 * A cell, with what it owns below it. An empty branch keeps its place, so left stays left.
 * @param {Cell} cell
 * @returns {HTMLElement}
 */
function drawCell({ label, fields, branches }) {
  const node = element("div", "cell", element("b", "", label), ...fields.map(drawSlot));
  node.dataset.cell = label;
  if (!branches) return node;
  node.append(element("div", "links", ...branches.map(({ link }) => drawSlot(link))));
  if (branches.every(({ cells }) => cells.length === 0)) return node;
  const rows = branches.map(({ cells }) => element("div", "row", ...cells.map(drawCell)));
  return element("div", "tree", node, element("div", "branches", ...rows));
}

/** Shrinks each tree that is wider than its owner. */
function fitTrees() {
  for (const tree of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll(".cells > .tree"))) {
    tree.style.zoom = "";
    const room = tree.parentElement?.clientWidth ?? 0;
    if (tree.offsetWidth > room) tree.style.zoom = String(room / tree.offsetWidth);
  }
}

/**
 * @param {Holder} holder
 * @param {Step | null} step
 */
function drawHolder(holder, step) {
  const acts = holder.kind === "thread" && step?.thread.split("/")[0] === holder.name;
  const about = holder.kind === "other" ? "\u00a0" : `${holder.kind}, ${holder.status}`;
  const node = element(
    "div",
    `holder ${holder.kind}${acts ? " acting" : ""}`,
    element("h3", "", `${acts ? "▶ " : ""}${holder.name}`, element("small", "", about)),
    element("div", "variables", ...holder.variables.map(drawSlot)),
    element("div", "cells", ...holder.cells.map(drawCell)),
  );
  node.dataset.name = holder.name;
  node.dataset.status = holder.status;
  return node;
}

/** @param {Frame} frame */
function drawCaption({ step, news }) {
  if (!step) return [element("div", "", "Nothing has run yet.")];
  const effect = step.effect && !step.is_faulty ? ` (${step.effect})` : "";
  return [
    element("div", "", element("b", "", step.thread), `, line ${step.line}: `, element("code", "", step.text), effect),
    step.is_faulty ? element("div", "fault", `✖ ${step.effect}`) : element("div", "news", news.join(" ")),
  ];
}

function cellNodes() {
  const nodes = /** @type {HTMLElement[]} */ ([...document.querySelectorAll(".cell")]);
  return new Map(nodes.map((node) => [node.dataset.cell, node]));
}

/**
 * The middle of one side of `box`.
 * @param {DOMRect} box
 * @param {number} dx
 * @param {number} dy
 * @returns {Port}
 */
function port(box, dx, dy) {
  return { x: box.x + (box.width * (1 + dx)) / 2, y: box.y + (box.height * (1 + dy)) / 2, dx, dy };
}

/**
 * Where an arrow leaves `pointer` and where it meets `cell`. A name stands to the left of each
 * value, so no arrow leaves that way.
 * @param {HTMLElement} pointer
 * @param {HTMLElement} cell
 * @returns {[Port, Port]}
 */
function ports(pointer, cell) {
  const [from, to] = [pointer.getBoundingClientRect(), cell.getBoundingClientRect()];
  const [across, down, up] = [to.left - from.right, to.top - from.bottom, from.top - to.bottom];
  const isStacked = getComputedStyle(byId("boxes")).gridTemplateColumns.split(" ").length === 1;
  if (cell.contains(pointer)) return [port(from, 1, 0), port(to, 1, 0)];
  if (pointer.closest(".links") && down >= 8) return [port(from, 0, 1), port(to, 0, -1)];
  if (across > 0 && (isStacked || Math.max(down, up) < 8)) return [port(from, 1, 0), port(to, -1, 0)];
  if (down >= 8) return [port(from, 0, 1), port(to, 0, -1)];
  if (up >= 8) return [pointer.closest(".cell") ? port(from, 1, 0) : port(from, 0, -1), port(to, 0, 1)];
  return [port(from, 0, 1), port(to, 0, 1)];
}

function drawArrows() {
  const origin = byId("stage").getBoundingClientRect();
  const cells = cellNodes();
  const pointers = /** @type {HTMLElement[]} */ ([...document.querySelectorAll("[data-target]")]);
  const arrows = pointers.flatMap((pointer) => {
    const cell = cells.get(pointer.dataset.target);
    // Arrows from threads that have ended would hide the shape of a structure.
    if (!cell || pointer.closest('.levels [data-status="ended"]')) return [];
    const [start, end] = ports(pointer, cell);
    return [{ pointer, cell, start, end }];
  });
  const paths = arrows.map((arrow) => {
    const { pointer, cell, start, end } = arrow;
    // Arrows that meet one side are spread along it, in the order in which they come.
    const fellows = arrows.filter((other) => other.cell === cell && other.end.dx === end.dx && other.end.dy === end.dy);
    fellows.sort((a, b) => (end.dy ? a.start.x - b.start.x : a.start.y - b.start.y));
    const shift = (fellows.indexOf(arrow) + 0.5) / fellows.length - 0.5;
    const { width, height } = cell.getBoundingClientRect();
    const tip = { ...end, x: end.x + Math.abs(end.dy) * shift * width, y: end.y + Math.abs(end.dx) * shift * height };
    const bend = Math.min(44, 12 + Math.hypot(start.x - tip.x, start.y - tip.y) / 5);
    const at = (/** @type {Port} */ p, /** @type {number} */ out) => `${p.x + p.dx * out - origin.x} ${p.y + p.dy * out - origin.y}`;
    const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
    path.setAttribute("d", `M${at(start, 0)} C${at(start, bend)} ${at(tip, bend)} ${at(tip, 1)}`);
    path.classList.toggle("foreign", pointer.closest(".holder") !== cell.closest(".holder") && !cell.closest(".other"));
    return path;
  });
  byId("lines").replaceChildren(...paths);
}

/**
 * Lets each cell glide from where it was, with the arrows following.
 * @param {Map<string | undefined, DOMRect>} before
 */
function glide(before) {
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  for (const [label, node] of cellNodes()) {
    const [was, is] = [before.get(label), node.getBoundingClientRect()];
    if (was) node.animate({ translate: [`${was.x - is.x}px ${was.y - is.y}px`, "0 0"] }, { duration: GLIDE_MS, easing: "ease-in-out" });
  }
  const follow = () => {
    drawArrows();
    if (document.getAnimations().length > 0) requestAnimationFrame(follow);
  };
  requestAnimationFrame(follow);
}

/** @param {Frame} frame */
function markLine({ place, step }) {
  document.querySelector(".current")?.classList.remove("current");
  const line = /** @type {HTMLElement | null} */ (step && document.querySelector(`[data-place="${place}"], [data-line="${step.line}"]`));
  const pane = line?.parentElement;
  if (!line || !pane) return;
  line.classList.add("current");
  // Only the listing scrolls, so the picture stays in view.
  const offset = line.offsetTop - pane.scrollTop;
  if (offset < pane.clientHeight * 0.1 || offset > pane.clientHeight * 0.8) pane.scrollTop = line.offsetTop - pane.clientHeight / 3;
}

/** @param {Frame[]} frames */
function play(frames) {
  const slider = /** @type {HTMLInputElement} */ (byId("slider"));
  const last = frames.length - 1;
  let index = -1;

  /** @param {number} wanted */
  function show(wanted) {
    const frame = frames[wanted];
    if (!frame || wanted === index) return;
    index = wanted;
    const before = new Map([...cellNodes()].map(([label, node]) => [label, node.getBoundingClientRect()]));
    byId("boxes").replaceChildren(...frame.boxes.map((holder) => drawHolder(holder, frame.step)));
    byId("boxes").classList.toggle("levels", frame.has_levels === true);
    fitTrees();
    byId("caption").replaceChildren(...drawCaption(frame));
    byId("count").textContent = `Step ${index} of ${last}`;
    slider.value = String(index);
    for (const id of ["first", "back", "next"]) byId(id).ariaDisabled = String(index === (id === "next" ? last : 0));
    markLine(frame);
    glide(before);
    drawArrows();
  }

  slider.max = String(last);
  slider.addEventListener("input", () => show(Number(slider.value)));
  byId("first").addEventListener("click", () => show(0));
  byId("back").addEventListener("click", () => show(index - 1));
  byId("next").addEventListener("click", () => show(index + 1));
  document.addEventListener("keydown", (event) => {
    const wanted = new Map([["ArrowLeft", index - 1], ["ArrowRight", index + 1], ["Home", 0], ["End", last]]).get(event.key);
    // The slider has these keys already, and a focused block of text scrolls by them.
    const isTaken = event.target === slider || event.target instanceof HTMLPreElement;
    if (wanted === undefined || isTaken || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    show(wanted);
  });
  new ResizeObserver(drawArrows).observe(byId("stage"));
  addEventListener("resize", fitTrees);
  show(0);
}

if (document.getElementById("run")) play(JSON.parse(byId("film").textContent ?? "[]"));

// @ts-check
// Keeps a page up to date, or marks it as stale. The gateway sends the regions that have
// changed, and a heartbeat each second. Missing heartbeats count as a lost connection.

const heartbeatTimeout = 6000;
const retryAfter = 2000;
/** How much of a running job's output a page holds. */
const maxCharacters = 2 << 20;
const maxPieces = 20000;
/** Output is cut into blocks of about this size, so that new output makes the browser lay out only the last block. */
const blockCharacters = 16 << 10;

/** @param {string} id of an element that the layout always has */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const output = /** @type {HTMLElement | null} */ (document.querySelector("[data-follow]"));

/** @type {EventSource | undefined} */
let source;
let timer = 0;
let freshAt = new Date();
let characters = 0;
let pieces = 0;
/** @type {HTMLElement | undefined} the block that takes the next output */
let block;
let inBlock = 0;

/** @param {string} why is empty if the page is live */
function show(why) {
  const link = why ? "stale" : "live";
  if (why) {
    part("stale-why").textContent = `This page is as of ${freshAt.toISOString().slice(11, 19)} UTC: ${why}.`;
  }
  if (document.documentElement.dataset.link === link) return;
  document.documentElement.dataset.link = link;
  part("stale").hidden = !why;
  part("link").textContent = link;
  part("link").className = why ? "state stale" : "state ok";
}

/**
 * Changes an element's children into another's, and touches only what differs. So
 * the focus, a selection, typed text and open questions all stay.
 * @param {Node} old
 * @param {Node} fresh
 */
function morph(old, fresh) {
  /** @param {Node} node */
  const id = (node) => (node instanceof Element && node.getAttribute("id")) || "";
  /** @param {Node} node */
  const blank = (node) => node instanceof Text && !node.data.trim();
  const wanted = new Set([...fresh.childNodes].map(id));
  /** @type {Map<string, ChildNode>} */
  const named = new Map();
  for (const node of [...old.childNodes].filter(id)) {
    if (wanted.has(id(node))) named.set(id(node), node);
    else node.remove();
  }
  let at = old.firstChild;
  for (const node of [...fresh.childNodes]) {
    while (at && blank(at) && !(node instanceof Text)) {
      const next = at.nextSibling;
      at.remove();
      at = next;
    }
    const match = id(node) ? named.get(id(node)) : at && !id(at) && at.nodeName === node.nodeName ? at : undefined;
    if (match === at && at) at = at.nextSibling;
    else old.insertBefore(match ?? node, at);
    if (match instanceof Element && node instanceof Element) {
      for (const { name } of [...match.attributes]) {
        if (name !== "open" && !node.hasAttribute(name)) match.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (match.getAttribute(name) !== value) match.setAttribute(name, value);
      }
      morph(match, node);
    } else if (match && match.nodeValue !== node.nodeValue) {
      match.nodeValue = node.nodeValue;
    }
  }
  while (at) {
    const next = at.nextSibling;
    at.remove();
    at = next;
  }
}

/** @param {{id: string, html: string}} region as the gateway's templates made it */
function update({ id, html }) {
  const template = document.createElement("template");
  template.innerHTML = html;
  const element = document.getElementById(id);
  if (element) morph(element, template.content);
}

let scrolling = false;

/** @param {{text: string, stderr: boolean}} piece */
function append({ text, stderr }) {
  if (!output) return;
  if (!scrolling) {
    scrolling = true;
    const atEnd = output.scrollTop + output.clientHeight >= output.scrollHeight - 8;
    requestAnimationFrame(() => {
      scrolling = false;
      if (atEnd) output.scrollTop = output.scrollHeight;
    });
  }
  // A full block ends at the end of a line. A line that never ends is cut once it has filled several blocks.
  const lineEnd = text.lastIndexOf("\n") + 1;
  const end = inBlock + text.length > 4 * blockCharacters ? lineEnd || text.length : lineEnd;
  if (end > 0 && inBlock + end > blockCharacters) {
    appendToBlock(output, text.slice(0, end), stderr);
    block = undefined;
    text = text.slice(end);
  }
  if (text) appendToBlock(output, text, stderr);
  while (output.firstChild && output.firstChild !== block && (characters > maxCharacters || pieces > maxPieces)) {
    characters -= output.firstChild.textContent?.length ?? 0;
    pieces -= output.firstChild.childNodes.length;
    output.firstChild.remove();
    output.classList.add("cut");
  }
}

/**
 * @param {HTMLElement} parent
 * @param {string} text
 * @param {boolean} stderr
 */
function appendToBlock(parent, text, stderr) {
  if (!block) {
    block = parent.appendChild(document.createElement("div"));
    inBlock = 0;
  }
  const span = block.appendChild(document.createElement("span"));
  span.textContent = text;
  span.classList.toggle("stderr", stderr);
  inBlock += text.length;
  characters += text.length;
  pieces++;
}

function disconnect() {
  source?.close();
  clearTimeout(timer);
}

/** @param {string} why */
function lose(why) {
  disconnect();
  show(why);
  timer = setTimeout(connect, retryAfter);
}

function awaitHeartbeat() {
  clearTimeout(timer);
  timer = setTimeout(() => lose("the gateway has stopped answering"), heartbeatTimeout);
}

function connect() {
  disconnect();
  // A browser allows six connections to a host, so a hidden tab keeps none open.
  if (document.hidden) return;
  if (Date.now() - freshAt.getTime() > heartbeatTimeout && document.documentElement.dataset.link !== "stale") show("it is catching up");
  const url = new URL(location.href);
  if (output) url.searchParams.set("follow", "1");
  const events = (source = new EventSource(url));
  /**
   * @param {string} name
   * @param {(data: any) => void} handle
   */
  const on = (name, handle) => events.addEventListener(name, (event) => handle(JSON.parse(event.data)));
  on("region", update);
  on("output", append);
  on("rewind", () => {
    characters = 0;
    pieces = 0;
    block = undefined;
    output?.replaceChildren();
    output?.classList.remove("cut");
  });
  on("fresh", () => {
    freshAt = new Date();
    part("stale-sign-in").hidden = true;
    show("");
    awaitHeartbeat();
  });
  on("stale", lose);
  on("signed-out", (why) => {
    disconnect();
    show(why);
    part("stale-sign-in").hidden = false;
  });
  events.onerror = () => lose("the connection to the gateway is lost");
  awaitHeartbeat();
}

document.addEventListener("visibilitychange", connect);
addEventListener("pagehide", disconnect);
addEventListener("pageshow", (event) => event.persisted && connect());
connect();

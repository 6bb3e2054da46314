// Keeps the status page current, and says so plainly when it cannot.
"use strict";

const EVERY_MS = 2000;
const PATIENCE_MS = 10000;
const stale = document.getElementById("stale");
let heardAt = new Date();

async function refresh() {
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!reply.ok) throw new Error(reply.statusText);
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    // Part by part, so that text which someone is selecting survives a change elsewhere.
    const [main, parts] = [document.querySelector("main"), [...fresh.querySelector("main").children]];
    parts.forEach((part, index) => {
      const shown = main.children[index];
      if (!shown) main.append(part);
      else if (!shown.isEqualNode(part)) shown.replaceWith(part);
    });
    while (main.children.length > parts.length) main.lastElementChild.remove();
    document.title = fresh.title;
    heardAt = new Date();
    stale.hidden = true;
  } catch {
    if (stale.hidden) {
      stale.textContent = `The sidecar does not answer. This is how things stood at ${heardAt.toLocaleString()}.`;
      document.title = "No answer · gcblock";
      stale.hidden = false;
    }
  }
  setTimeout(refresh, EVERY_MS);
}

setTimeout(refresh, EVERY_MS);

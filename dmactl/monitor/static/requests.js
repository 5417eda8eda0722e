import { byId, notify } from "./dom.js";

const SHOWN_MS = 8000;
let timer = null;

// Returns the result, or shows the refusal on the page and returns null.
export async function command(name, body) {
  let result = null, refusal = null;
  try {
    const reply = await fetch(`page/${name}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    if (reply.ok) result = await reply.json();
    else refusal = (await reply.json()).error;
  } catch {
    refusal = "the monitor gave no answer, so the outcome is unknown";
  }
  const title = name === "safe" ? "Safe pattern" : "Move";
  notify(byId("refusal"), refusal && `${title} failed: ${refusal}`);
  clearTimeout(timer);
  if (name !== "safe") timer = setTimeout(() => notify(byId("refusal"), null), SHOWN_MS);
  return result;
}

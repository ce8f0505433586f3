// The chat. Whatever the customer or the model wrote goes into the page as text, never as HTML.

// Each customer has their own session ids, so one name serves them all.
const SESSION = "support";
const QUESTIONS = { refund: ({ number }) => `Refund order ${number}?` };

const [log, notice, form] = document.querySelectorAll("#chat > :is([role=log], [role=alert], form)");
const { text: box, send, stop } = form.elements;

async function api(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`/ai/api/${path}`, body && post);
  const data = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(data.detail ?? "Something went wrong. Please try again.");
  return data;
}

function complain(error) {
  notice.textContent = error.message;
}

function add(parent, tag, className, textContent) {
  const element = parent.appendChild(Object.assign(document.createElement(tag), { className, textContent }));
  log.scrollTop = log.scrollHeight;
  return element;
}

function setBusy(busy) {
  send.hidden = send.disabled = busy;
  stop.hidden = !busy;
}

// Asks for the running turn first: if it ends in between, the history has its answer.
async function load() {
  const running = (await api("chat/active")).find((turn) => turn.session_id === SESSION);
  const { messages } = await api(`messages/${SESSION}`);
  log.replaceChildren();
  for (const { data, parts } of messages) {
    const text = parts.map((part) => (part.data.type === "text" ? part.data.text : "")).join("");
    if (text) add(log, "p", data.role, text);
    if (data.error) add(log, "p", "notice", data.error);
    if (data.finish === "cancelled") add(log, "small", "", "Stopped");
  }
  if (running) follow(running);
  else setBusy(false);
}

function follow({ stream_id }) {
  const answer = add(log, "p", "assistant", "");
  const source = new EventSource(`/ai/api/chat/stream/${stream_id}?last_event_id=0`);
  const on = (event, handle) => source.addEventListener(event, (e) => e.data && handle(JSON.parse(e.data)));
  const approvals = new Map();
  setBusy(true);
  stop.onclick = () => api("chat/abort", { stream_id, cancel: true }).catch(complain);

  on("text-delta", ({ text }) => {
    answer.append(text);
    log.scrollTop = log.scrollHeight;
  });
  on("text-reset", ({ text }) => answer.replaceChildren(text));
  on("permission-request", ({ call_id, tool, arguments: input }) => {
    const card = add(log, "p", "approval", QUESTIONS[tool]?.(input) ?? `Allow ${tool}?`);
    for (const [label, response] of [["Yes, go ahead", true], ["No", false]]) {
      const button = add(card, "button", response ? "" : "quiet", label);
      button.onclick = () => api("chat/respond", { stream_id, call_id, response }).catch(complain);
    }
    approvals.set(call_id, card);
  });
  on("permission-resolved", ({ call_id }) => approvals.get(call_id)?.remove());
  for (const last of ["done", "agent-error", "error"]) {
    on(last, () => {
      source.close();
      document.dispatchEvent(new Event("turn-ended"));
      load().catch(complain);
    });
  }
  // An EventSource reconnects by itself after a network failure, but not after an error status.
  source.onerror = ({ data }) => {
    if (!data && source.readyState === EventSource.CLOSED) notice.textContent = "Please reload the page.";
  };
}

form.onsubmit = async (event) => {
  event.preventDefault();
  notice.textContent = "";
  send.disabled = true;
  try {
    const text = box.value;
    const turn = await api("chat/prompt", { text, session_id: SESSION });
    add(log, "p", "user", text);
    form.reset();
    follow(turn);
  } catch (error) {
    complain(error);
    setBusy(false);
  }
};

load().catch(complain);

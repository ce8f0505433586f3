// The console's open conversation, tied to the address, the title, the pickers and the wire panel.

import { sessionPath } from "../../element/static/client/api.js";
import { Conversation } from "../../element/static/conversation.js";
import { $, surface } from "./page.js";
import { choicesFor, loadPickers, showChoicesOf } from "./pickers.js";
import { api } from "./server.js";
import { clearWire, logFrame, logPost, logStream } from "./wire.js";

export class Chat extends Conversation {
  #changed;
  #session = null;
  /** The request that started each of this tab's turns, until the wire panel gets to that turn. */
  #requests = new Map();

  /** `sessionId` is null for a new chat. `changed()` is called when a turn starts, asks or ends. */
  constructor(sessionId, changed) {
    super(surface, sessionId);
    this.#changed = changed;
    clearWire();
    this.#showTitle();
    showChoicesOf(sessionId && { id: sessionId });
    $("main").classList.toggle("empty", !sessionId);
  }

  async sync() {
    if (!this.sessionId) return;
    const session = await api.get(sessionPath(this.sessionId));
    if (this.isClosed) return;
    this.#session = session;
    this.#showTitle();
    showChoicesOf(session);
    await super.sync();
  }

  async send(...message) {
    $("main").classList.remove("empty");
    await super.send(...message);
    if (!this.isClosed) $("main").classList.toggle("empty", !surface.list.hasChildNodes());
  }

  /** Waits for the pickers first, since a quick user can send before the agent and mode have loaded. */
  async submit(path, fields, headers) {
    const loading = this.sessionId && (this.#session ?? api.get(sessionPath(this.sessionId)));
    const [session] = await Promise.all([loading, loadPickers()]);
    const body = { ...fields, session_id: session?.id, ...choicesFor(session) };
    const ids = await super.post(path, body, headers).catch((error) => {
      logPost(path, body);
      throw error;
    });
    this.#requests.set(ids.stream_id, [path, body]);
    if (!this.sessionId && !this.isClosed) history.replaceState(null, "", `#${encodeURIComponent(ids.session_id)}`);
    return ids;
  }

  post(path, body) {
    logPost(path, body);
    return super.post(path, body);
  }

  onChange() {
    this.#changed();
  }

  onStream(streamId) {
    clearWire();
    if (this.#requests.has(streamId)) logPost(...this.#requests.get(streamId));
    this.#requests.delete(streamId);
    logStream(streamId);
  }

  onFrame(frame) {
    logFrame(frame);
    if (!/^(permission|question)/.test(frame.event)) return;
    this.#showTitle();
    this.#changed();
  }

  /** An approval times out, so the title shows when one is waiting, even in a background tab. */
  #showTitle() {
    const title = this.#session?.title ?? "";
    $("#title").textContent = title;
    document.title = [$(".waiting") && "Waiting for you", title, "Turnwire"].filter(Boolean).join(" · ");
  }
}

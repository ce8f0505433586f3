// One open session: its history, its running turn, and what the user does to them.

import { sessionPath } from "./client/api.js";
import { follow } from "./client/stream.js";
import { Transcript } from "./transcript/transcript.js";

const PAGE = 50;

const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** The element and the console each extend this, by the methods at its end. */
export class Conversation {
  #surface;
  #transcript;
  #closed = new AbortController();
  /** The turn whose stream is being read: `{ streamId, answer, leave(), over }`. */
  #turn = null;
  #endings = 0;
  /** Prompts and readings of the history run one at a time, so that each starts from what the last one left. */
  #errands = Promise.resolve();

  /** `sessionId` is null if the server is to choose one. */
  constructor(surface, sessionId) {
    this.sessionId = sessionId;
    this.#surface = surface;
    this.#transcript = new Transcript(surface, this);
    surface.conversation = this;
    surface.problem.clear();
    surface.scroll.toEnd();
    this.#showRunning();
  }

  get isClosed() {
    return this.#closed.signal.aborted;
  }

  close() {
    this.#closed.abort();
  }

  /** Catch up with whatever has happened to the session elsewhere. */
  sync() {
    return this.#inOrder(() => this.#catchUp());
  }

  /** `message` is `{ text, files }`. If a turn is running, this one waits behind it. */
  async send(message, idempotencyKey = randomKey()) {
    const surface = this.#surface;
    const prompt = this.#transcript.addUnsent(message);
    surface.composer.hold(prompt);
    surface.problem.clear();
    surface.scroll.toEnd();
    this.#showRunning();
    await this.#inOrder(() => this.#deliver(prompt, idempotencyKey));
  }

  async #deliver(prompt, idempotencyKey) {
    const { composer, isClosed } = this.#surface;
    if (isClosed || !this.#transcript.unsent.includes(prompt)) return; // it is in the draft
    const attachments = prompt.files.map(({ file_id }) => ({ file_id }));
    const body = { text: prompt.text, ...(attachments.length && { attachments }) };
    // The history cannot confirm a message that repeats the one before it.
    composer.markUnconfirmed(this.#transcript.lastPrompt?.equals(prompt) ? null : prompt);
    try {
      const ids = await this.submit("api/chat/prompt", body, { "Idempotency-Key": idempotencyKey });
      this.sessionId = ids.session_id;
      this.#transcript.accept(prompt, ids.stream_id);
    } catch (error) {
      return this.#giveBack(prompt, idempotencyKey, error);
    }
    composer.markUnconfirmed(null);
    composer.release(prompt);
    this.#followNext();
    this.onChange();
  }

  /** The messages behind one that failed return to the box with it, since they may depend on it. */
  #giveBack(prompt, idempotencyKey, error) {
    const { composer, problem, label } = this.#surface;
    for (const unsent of this.#transcript.unsent.toReversed()) {
      this.#transcript.remove(unsent);
      composer.putBack(unsent);
      composer.release(unsent);
    }
    this.#showRunning();
    // A retry has the same key, in case only the reply was lost.
    const retry = () => {
      composer.takeBack(prompt);
      this.send(prompt, idempotencyKey);
    };
    problem.show(label("not-sent"), error, !this.isClosed && retry);
  }

  /** Send the last prompt again, as a new message. */
  retry() {
    const { text, files } = this.#transcript.lastPrompt;
    return this.send({ text, files });
  }

  /** Cut the history back to a prompt and run `text` in its place, or to an answer and have it written anew. */
  async replace(view, text) {
    const surface = this.#surface;
    surface.problem.clear();
    try {
      await this.#inOrder(async () => {
        if (!view.id) await this.#catchUp();
        if (!view.element.isConnected) return; // it has been replaced already, as after a double click
        const { stream_id } = await this.submit("api/chat/edit", { message_id: view.id, text });
        this.#turn?.leave();
        this.#transcript.cutFrom(view);
        if (text) this.#transcript.accept(this.#transcript.addUnsent({ text, files: view.files }), null);
        this.#follow(stream_id);
      });
      surface.scroll.toEnd();
      this.onChange();
      return true;
    } catch (error) {
      surface.problem.show(surface.label("not-sent"), error);
      return false;
    }
  }

  async stop() {
    if (!this.#turn) await this.#errands; // its prompt may still be on its way
    if (this.#turn) await this.cancel(this.#turn.streamId);
  }

  /** Stop a running turn, or withdraw a queued one. Resolves to whether the server has been told. */
  async cancel(streamId) {
    try {
      await this.post("api/chat/abort", { stream_id: streamId, cancel: true });
      this.onChange();
      return true;
    } catch (error) {
      this.#surface.problem.show(this.#surface.label("not-stopped"), error, () => this.cancel(streamId));
      return false;
    }
  }

  respond(callId, response) {
    return this.post("api/chat/respond", { stream_id: this.#turn.streamId, call_id: callId, response });
  }

  async showEarlier() {
    try {
      await this.#inOrder(async () => {
        const { offset } = this.#transcript;
        if (!offset) return;
        const page = await this.#messages(Math.min(offset, PAGE), Math.max(0, offset - PAGE));
        this.#offerFiles(this.#transcript.showEarlier(page));
      });
    } catch (error) {
      this.#surface.problem.show(this.#surface.label("not-loaded"), error);
    }
  }

  /** Where the API has a file that the agent wrote. */
  routeOf(path) {
    return `${sessionPath(this.sessionId)}/files/${path.split("/").map(encodeURIComponent).join("/")}`;
  }

  #inOrder(errand) {
    const done = this.#errands.then(errand);
    this.#errands = done.catch(() => {});
    return done;
  }

  async #catchUp() {
    while (this.sessionId && !this.isClosed) {
      const endings = this.#endings;
      const { turns, history } = await this.#snapshot();
      if (this.isClosed || endings !== this.#endings) continue;
      if (this.#turn && !turns.some((turn) => turn.stream_id === this.#turn.streamId)) {
        await this.#turn.over; // it has ended, and its last frames are on their way
        continue;
      }
      const [running, ...waiting] = turns;
      // The history has no prompt for a turn that the app started.
      const queued = waiting.filter((turn) => !turn.unprompted).map((turn) => turn.stream_id);
      if (this.#turn?.streamId !== running?.stream_id) this.#turn?.leave(); // another client's turn came first
      this.#offerFiles(this.#transcript.showLatest(history, queued, this.#turn?.answer));
      const { composer, problem, label } = this.#surface;
      if (composer.confirm(this.#transcript.lastPrompt)) problem.clear(label("not-sent"));
      if (running && !this.#turn) this.#follow(running.stream_id, running.unprompted);
      return;
    }
  }

  /**
   * Fetches the history and the live turns, and retries until they agree. A turn that ended between the two
   * requests would be shown twice or not at all.
   */
  async #snapshot() {
    const liveTurns = async () => {
      const active = await this.#surface.api.get("api/chat/active");
      return active.filter((turn) => turn.session_id === this.sessionId);
    };
    const streamsOf = (turns) => String(turns.map((turn) => turn.stream_id));
    for (let before = await liveTurns(); ; ) {
      const history = await this.#messages(PAGE, -1);
      const turns = await liveTurns();
      if (streamsOf(turns) === streamsOf(before)) return { turns, history };
      before = turns;
    }
  }

  #messages(limit, offset) {
    return this.#surface.api.get(`api/messages/${encodeURIComponent(this.sessionId)}?limit=${limit}&offset=${offset}`);
  }

  /** The history does not say which files an answer wrote. The conversation is readable without them. */
  async #offerFiles(views) {
    if (!views.some((view) => view.offer)) return;
    const written = await this.#surface.api.get(`${sessionPath(this.sessionId)}/files`).catch(() => []);
    for (const { path, message_id } of written) views.find((view) => view.id === message_id)?.offer(path);
  }

  #followNext() {
    const prompt = !this.#turn && this.#transcript.firstQueued;
    if (!prompt) return this.#showRunning();
    const streamId = prompt.queuedAs;
    prompt.queueAs(null);
    this.#follow(streamId);
  }

  #follow(streamId, unprompted) {
    if (this.isClosed) return;
    const left = new AbortController();
    const leave = () => {
      left.abort();
      this.#turn = null;
    };
    const answer = this.#transcript.addAnswer(unprompted);
    const over = this.#watch(streamId, answer, AbortSignal.any([left.signal, this.#closed.signal]));
    this.#turn = { streamId, answer, leave, over };
    this.#showRunning();
  }

  async #watch(streamId, answer, signal) {
    const surface = this.#surface;
    this.onStream(streamId);
    await follow(surface.api, streamId, signal, (frame) => {
      answer.take(frame.event, frame.data);
      this.onFrame(frame);
    });
    if (signal.aborted) return;
    this.#turn = null;
    this.#endings += 1;
    // An answer whose stream has expired has no ending, and is drawn from the history instead.
    if (answer.finish) this.onAnswer(answer);
    else this.#transcript.remove(answer);
    surface.problem.clear(surface.label("not-stopped"));
    this.#followNext();
    this.onChange();
    answer.spoken().then((words) => this.isClosed || surface.announce(words));
  }

  #showRunning() {
    if (!this.isClosed) this.#surface.composer.showRunning(Boolean(this.#turn) || this.#transcript.unsent.length > 0);
  }

  /** Post a request that starts a turn. */
  submit(path, body, headers) {
    return this.post(path, { session_id: this.sessionId ?? undefined, ...body }, headers);
  }

  post(path, body, headers) {
    return this.#surface.api.call("POST", path, body, headers);
  }

  /** A turn has been accepted, cancelled or has ended. This has to lead to a `sync()`. */
  onChange() {}

  onStream(streamId) {}

  onFrame(frame) {}

  onAnswer(answer) {}
}

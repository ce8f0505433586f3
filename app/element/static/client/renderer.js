// Has the server render Markdown: one request at a time, for all the texts that have grown.

// The limits of the render route.
const REQUEST_CHARACTERS = 24_000;
const REQUEST_TEXTS = 16;

const PAUSE_MS = 60;
const PATIENCE_MS = 1500; // after this, the reader gets the text without its formatting
const RETRY_MS = 2000;

export class Renderer {
  #api;
  #stale = new Set();
  #busy = false;

  constructor(api) {
    this.#api = api;
  }

  /** `view` is a `Markdown` that has text to be rendered. */
  add(view) {
    this.#stale.add(view);
    if (!this.#busy) this.#work();
  }

  /** Start the server's renderer, so that the first answer does not wait for it. */
  warmUp() {
    this.#request([]).catch(() => {});
  }

  async #work() {
    this.#busy = true;
    await null; // a whole history is appended synchronously, so wait and batch its requests
    while (this.#stale.size) {
      const pause = await this.#renderSome();
      await new Promise((resume) => setTimeout(resume, pause));
    }
    this.#busy = false;
  }

  /** Resolves to how long to pause. */
  async #renderSome() {
    const [jobs, startedAt] = [this.#nextJobs(), Date.now()];
    const showPlain = () => this.#stale.forEach((view) => view.showPlain());
    const patience = setTimeout(showPlain, PATIENCE_MS);
    try {
      const { rendered } = await this.#request(jobs.map((job) => job.source));
      jobs.forEach(({ view, end }, index) => view.show(rendered[index], end) && this.#stale.delete(view));
      const backlog = jobs.some((job) => job.partial) || jobs.length === REQUEST_TEXTS;
      return backlog ? 0 : Math.max(PAUSE_MS, Date.now() - startedAt);
    } catch {
      showPlain();
      for (const view of this.#stale) if (!view.element.isConnected) this.#stale.delete(view);
      return RETRY_MS;
    } finally {
      clearTimeout(patience);
    }
  }

  /** Picks as much unrendered text as one request can hold, the newest first. */
  #nextJobs() {
    const jobs = [];
    let room = REQUEST_CHARACTERS;
    for (const view of [...this.#stale].reverse().slice(0, REQUEST_TEXTS)) {
      if (room < REQUEST_CHARACTERS / 2) break;
      jobs.push({ view, ...view.unrendered(room) });
      room -= jobs.at(-1).source.length;
    }
    return jobs;
  }

  #request(texts) {
    return this.#api.call("POST", "element/render", { texts });
  }
}

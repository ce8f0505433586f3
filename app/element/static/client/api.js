// Calls the chat API of the server that this file came from.

import { parseJson } from "./json.js";

const VISITOR = "element/visitor";
const BRIEF_SECONDS = 60;
const TIMEOUT_MS = 45_000; // checking the agents may take the server 30 seconds

/** Relative to this file, which is how everything works under a prefix and from another origin. */
export const address = (path) => new URL(`../../../${path}`, import.meta.url).href;

export const sessionPath = (id) => `api/sessions/${encodeURIComponent(id)}`;
export const filePath = (id) => `api/files/${encodeURIComponent(id)}`;

export class ApiError extends Error {
  /** `status` is 0 if no answer came. Some refusals have a `code`, and that of a file has its `fileName`. */
  constructor(status, message, { code, fileName, retrySeconds } = {}) {
    super(message);
    Object.assign(this, { status, code, fileName, retrySeconds });
  }

  get transient() {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }

  /** Whether it is a spent budget, and not a burst of messages. */
  get isLasting() {
    return this.status === 429 && this.retrySeconds > BRIEF_SECONDS;
  }
}

/** One user's client. Its requests name the user that it first found, and the server refuses them for any other. */
export class Api {
  /** The server's tag for that user. */
  visitor = null;
  #identifying = null;
  #owner;

  /**
   * `headers()` gives each request's credentials, other than cookies. `unauthorized(response, headers)` resolves
   * to true if the request should be sent again. `connected(up)` is told whether the server answers.
   * `identified()` is called once `visitor` is known, and `replaced()` if somebody else has signed in since.
   */
  constructor(owner) {
    this.#owner = owner;
  }

  /** Find out who is signed in. Rejects if it is not this client's user. */
  async identify() {
    const { visitor } = await this.get(VISITOR);
    if (visitor === this.visitor) return;
    if (this.visitor) throw this.#replaced();
    this.visitor = visitor;
    this.#owner.identified();
  }

  get(path) {
    return this.call("GET", path);
  }

  call(method, path, body, headers) {
    const json = body && { "Content-Type": "application/json" };
    const options = { method, body: JSON.stringify(body), headers: { ...headers, ...json }, timeout: TIMEOUT_MS };
    return this.#read(asData, path, options);
  }

  async upload(file, signal) {
    // To `fetch`, a folder or a file that has since been deleted would look like a failure of the network.
    const bytes = await file.arrayBuffer().catch(() => {
      throw new ApiError(400, "It is a folder, or cannot be read.", { code: "file_unreadable" });
    });
    const body = new FormData();
    body.append("file", new Blob([bytes]), file.name);
    return this.#read(asData, "api/files/upload", { method: "POST", body, signal });
  }

  download(path) {
    return this.#read((response) => response.blob(), path, { cache: "default" });
  }

  /** Resolves to a successful response, or rejects with an `ApiError`. */
  async open(path, options) {
    if (!this.visitor && path !== VISITOR) {
      await (this.#identifying ??= this.identify().finally(() => (this.#identifying = null)));
    }
    const named = path !== VISITOR && { "X-Turnwire-Visitor": this.visitor };
    for (;;) {
      const credentials = await this.#owner.headers();
      const headers = { ...credentials, ...named, ...options.headers };
      const response = await this.#fetch(path, { ...options, headers });
      if (response.ok) return response;
      if (response.status === 412) throw this.#replaced();
      // A host may send a visitor to its sign-in page in place of a 401.
      const status = response.type === "opaqueredirect" ? 401 : response.status;
      const error = await refusal(status, response);
      if (status !== 401 || !(await this.#owner.unauthorized(response, credentials))) throw error;
    }
  }

  connected(up) {
    this.#owner.connected(up);
  }

  #replaced() {
    this.#owner.replaced();
    return new ApiError(412, "Somebody else has signed in.");
  }

  async #read(decode, path, options) {
    const response = await this.open(path, options);
    return decode(response).catch(() => Promise.reject(unreachable()));
  }

  async #fetch(path, { timeout, ...options }) {
    try {
      const response = await fetch(address(path), {
        cache: "no-store", // otherwise the browser makes a second tab wait for the first tab's stream
        credentials: "include",
        redirect: "manual",
        signal: timeout && AbortSignal.timeout(timeout),
        ...options,
      });
      // A 5xx that is not JSON is a proxy's error page, so the server is unavailable.
      this.connected(response.status < 500 || Boolean(response.headers.get("Content-Type")?.includes("json")));
      return response;
    } catch {
      if (!options.signal?.aborted) this.connected(false);
      throw unreachable();
    }
  }
}

const asData = async (response) => parseJson(await response.text());

const unreachable = () => new ApiError(0, "The server cannot be reached. Check that it is running.");

async function refusal(status, response) {
  const { detail, code, file_name: fileName } = (await response.json().catch(() => null)) ?? {};
  const retrySeconds = Number(response.headers.get("Retry-After"));
  const message = typeof detail === "string" ? detail : `The server answered with status ${status}.`;
  return new ApiError(status, message, { code, fileName, retrySeconds });
}

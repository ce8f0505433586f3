// Calls the chat API of the server that this file came from.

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

export class Api {
  #owner;

  /**
   * `headers()` gives each request's credentials, other than cookies. `unauthorized(response, headers)` resolves
   * to true if the request should be sent again. `connected(up)` is told whether the server answers.
   */
  constructor(owner) {
    this.#owner = owner;
  }

  get(path) {
    return this.call("GET", path);
  }

  call(method, path, body, headers) {
    const json = body && { "Content-Type": "application/json" };
    const options = { method, body: JSON.stringify(body), headers: { ...headers, ...json }, timeout: TIMEOUT_MS };
    return this.#read("json", path, options);
  }

  async upload(file, signal) {
    // To `fetch`, a folder or a file that has since been deleted would look like a failure of the network.
    const bytes = await file.arrayBuffer().catch(() => {
      throw new ApiError(400, "It is a folder, or cannot be read.", { code: "file_unreadable" });
    });
    const body = new FormData();
    body.append("file", new Blob([bytes]), file.name);
    return this.#read("json", "api/files/upload", { method: "POST", body, signal });
  }

  download(path) {
    return this.#read("blob", path, { cache: "default" });
  }

  /** Resolves to a successful response, or rejects with an `ApiError`. */
  async open(path, options) {
    for (;;) {
      const credentials = await this.#owner.headers();
      const response = await this.#fetch(path, { ...options, headers: { ...credentials, ...options.headers } });
      if (response.ok) return response;
      // A host may send a visitor to its sign-in page in place of a 401.
      const status = response.type === "opaqueredirect" ? 401 : response.status;
      if (status !== 401 || !(await this.#owner.unauthorized(response, credentials))) {
        throw await refusal(status, response);
      }
    }
  }

  connected(up) {
    this.#owner.connected(up);
  }

  async #read(format, path, options) {
    const response = await this.open(path, options);
    return response[format]().catch(() => Promise.reject(unreachable()));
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

const unreachable = () => new ApiError(0, "The server cannot be reached. Check that it is running.");

async function refusal(status, response) {
  const { detail, code, file_name: fileName } = (await response.json().catch(() => null)) ?? {};
  const retrySeconds = Number(response.headers.get("Retry-After"));
  const message = typeof detail === "string" ? detail : `The server answered with status ${status}.`;
  return new ApiError(status, message, { code, fileName, retrySeconds });
}

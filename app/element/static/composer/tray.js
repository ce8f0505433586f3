// The files of the message that is being written. Each is uploaded as soon as it is added.

import { ApiError, filePath } from "../client/api.js";
import { el, iconButton } from "../dom.js";
import { amount, preview } from "../transcript/files.js";

export class Tray {
  element = el("ul.tray");
  /** The agent's, from the list of agents. Until they are known, the server alone applies them. */
  limits = { max_bytes: Infinity, max_count: Infinity };
  #surface;
  #changed;
  /** Each is `{ file, element }`, and has `upload` and `cancel` until the file has its `file_id`. */
  #items = [];

  constructor(surface, changed) {
    this.#surface = surface;
    this.#changed = changed;
  }

  get isEmpty() {
    return !this.#items.length;
  }

  /** The files that the server has. */
  get files() {
    return this.#items.map((item) => item.file).filter((file) => file.file_id);
  }

  /** Resolves, once no upload is under way, to whether none of them failed. */
  async uploaded() {
    const uploads = this.#items.map((item) => item.upload).filter(Boolean);
    return !uploads.length || ((await Promise.all(uploads)).every(Boolean) && this.uploaded());
  }

  /** Takes the `File`s that the user picked, pasted or dropped. */
  add(blobs) {
    this.#surface.problem.clear();
    for (const blob of blobs) this.#take(blob);
  }

  /** Takes files that are uploaded already. */
  restore(files) {
    this.#items.unshift(...files.filter((file) => !this.#has(file)).map((file) => ({ file })));
    this.#draw();
  }

  /** Lets go of files that a message has taken. */
  release(files) {
    this.#items = this.#items.filter((item) => !files.some((file) => file.file_id === item.file.file_id));
    this.#draw();
  }

  #take(blob) {
    const refusal = this.#refusalOf(blob);
    if (refusal) return this.#report(blob, refusal);
    const item = { file: { name: blob.name, size: blob.size, blob }, cancel: new AbortController() };
    this.#items.push(item);
    item.upload = this.#upload(item, blob);
    this.#draw();
  }

  #has({ file_id }) {
    return this.files.some((file) => file.file_id === file_id);
  }

  #refusalOf({ size }) {
    const { max_bytes, max_count } = this.limits;
    if (this.#items.length >= max_count) {
      return new ApiError(400, `A message can have up to ${max_count} files.`, { code: "too_many_files" });
    }
    return size > max_bytes && new ApiError(413, `The limit is ${amount(max_bytes)}.`, { code: "file_too_large" });
  }

  async #upload(item, blob) {
    const { api, label } = this.#surface;
    try {
      const { file_id, name, size, mime_type } = await api.upload(blob, item.cancel.signal);
      // The server gives the same file the same id.
      const done = this.#has({ file_id }) ? [] : [{ file: { file_id, name, size, mime_type, blob } }];
      this.#replace(item, ...done);
      this.#surface.announce(label("attached", { name }));
      return true;
    } catch (error) {
      this.#replace(item);
      if (!item.cancel.signal.aborted) this.#report(blob, error);
      return false;
    }
  }

  #report(blob, error) {
    const title = this.#surface.label("not-attached", { name: blob.name });
    this.#surface.problem.add(title, error, () => this.#take(blob));
  }

  #remove(item) {
    const { api, composer } = this.#surface;
    if (item.cancel) item.cancel.abort();
    else api.call("DELETE", filePath(item.file.file_id)).catch(() => {}); // an unused file also expires
    this.#replace(item);
    composer.focus();
  }

  #replace(item, ...others) {
    this.#items = this.#items.flatMap((each) => (each === item ? others : each));
    this.#draw();
  }

  #draw() {
    this.element.replaceChildren(...this.#items.map((item) => (item.element ??= this.#drawItem(item))));
    this.#changed();
  }

  #drawItem(item) {
    const remove = iconButton("close", this.#surface.label("remove", item.file), () => this.#remove(item));
    return el("li.file", { ariaBusy: !item.file.file_id }, preview(this.#surface, item.file), remove);
  }
}

// The element's conversation. Each user has their own session ids, so one name serves every visitor, and
// their conversation follows them from page to page and from one device to another.

import { address, sessionPath } from "./client/api.js";
import { Conversation } from "./conversation.js";
import { forThisBrowser } from "./storage.js";

/** A name as it is, if a session can have that id. Other characters are escaped, as in `order=2f=1001`. */
export function sessionId(name) {
  const escaped = name.replace(/[^\w.:@+=-]/gu, (character) => `=${character.codePointAt(0).toString(16)}=`);
  return /^[a-z0-9]/i.test(escaped) ? escaped : `chat${escaped}`;
}

const aliasKey = (name) => `${address("chat.js")} ${name}`;

export class NamedConversation extends Conversation {
  #api;
  #owner;

  constructor(surface, owner) {
    super(surface, forThisBrowser.get(aliasKey(owner.name)) ?? owner.name);
    this.#api = surface.api;
    this.#owner = owner;
  }

  async delete() {
    await this.#api.call("DELETE", sessionPath(this.sessionId));
  }

  async submit(path, body, headers) {
    const fields = { ...body, agent_name: this.#owner.agent ?? undefined };
    try {
      return await super.submit(path, fields, headers);
    } catch (error) {
      if (error.status !== 404 || error.code) throw error;
    }
    // Some runtimes take only sessions whose id the server chose, and then the browser has to remember it.
    const ids = await this.post(path, fields, headers);
    forThisBrowser.set(aliasKey(this.#owner.name), ids.session_id);
    return ids;
  }

  onChange() {
    this.#owner.changed();
  }

  onAnswer(answer) {
    this.#owner.answered(answer);
  }
}

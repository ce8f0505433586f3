// The AI SDK's own chat class, which is what `useChat` wraps. The argument is the package's folder.
import { serve } from "./remote.mjs";

const sdk = await import(`${process.argv[2]}/dist/index.js`);
const MOST_REQUESTS = 20;

class State {
  status = "ready";
  snapshot = (value) => structuredClone(value);
  constructor(messages) {
    this.messages = messages;
  }
  pushMessage(message) {
    this.messages = [...this.messages, structuredClone(message)];
  }
  replaceMessage(index, message) {
    this.messages = this.messages.with(index, structuredClone(message));
  }
  popMessage() {
    this.messages = this.messages.slice(0, -1);
  }
}

class Page {
  requests = 0;
  data = [];

  constructor({ id, messages, ...transport }) {
    const counted = (...request) => {
      if (++this.requests > MOST_REQUESTS) throw new Error("The client is in a loop");
      return fetch(...request);
    };
    this.chat = new sdk.AbstractChat({
      id,
      state: new State(messages),
      transport: new sdk.DefaultChatTransport({ ...transport, fetch: counted }),
      sendAutomaticallyWhen: sdk.lastAssistantMessageIsCompleteWithApprovalResponses,
      onData: (part) => this.data.push(part),
      onToolCall: ({ toolCall }) => console.warn(`The page was asked to run ${toolCall.toolName}`),
    });
  }

  async call(method, ...values) {
    await this.chat[method](...values);
  }

  begin(method, ...values) {
    this.chat[method](...values);
  }

  async view() {
    const { messages, status, error } = this.chat;
    if (messages.length) await sdk.validateUIMessages({ messages });
    return { messages, status, error: error?.message ?? null, requests: this.requests, data: this.data };
  }
}

await serve(Page);

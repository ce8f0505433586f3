// AG-UI's own HTTP client. The argument is the package's folder.
import { serve } from "./remote.mjs";

const { HttpAgent } = await import(`${process.argv[2]}/dist/index.mjs`);

class Thread {
  events = [];

  constructor(options) {
    this.agent = new HttpAgent(options);
    this.agent.subscribe({ onEvent: ({ event }) => void this.events.push(event) });
  }

  call(method, ...values) {
    this.agent[method](...values);
  }

  begin(parameters) {
    this.events = [];
    this.running = this.agent.runAgent(parameters);
    this.running.catch(() => {});
  }

  async finish() {
    await this.running;
  }

  view() {
    return { messages: this.agent.messages, interrupts: this.agent.pendingInterrupts, events: this.events };
  }
}

await serve(Thread);

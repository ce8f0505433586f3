// Lets a Python test hold objects in this process: one line of JSON for each call, and one for its result.
import { createInterface } from "node:readline";

export async function serve(Class) {
  const objects = [];
  // AG-UI's client only warns of what it drops.
  const warnings = [];
  console.warn = (...words) => warnings.push(words.join(" "));
  console.error = () => {};
  process.on("unhandledRejection", (error) => error?.name === "AbortError" || warnings.push(String(error)));

  for await (const line of createInterface(process.stdin)) {
    const [number, name, values] = JSON.parse(line);
    const reply = {};
    try {
      const object = objects[number];
      if (!object) reply.value = objects.push(new Class(...values)) - 1;
      else reply.value = await object[name](...values);
    } catch (error) {
      reply.error = String(error);
    }
    console.log(JSON.stringify({ ...reply, warnings: warnings.splice(0) }));
  }
  process.exit();
}

// Shares the browser's connections between tabs.
//
// Over HTTP/1.1 all tabs together get six connections to a host. If streams held them all, Stop would
// wait in line. So only a visible tab with one of three slots may keep its stream open.

const SLOTS = [1, 2, 3].map((number) => `turnwire-stream-${number}`);

/** Run `read(mayStay)`, with a slot if one is free. `mayStay()` says whether to keep the connection. */
export async function withSlot(read) {
  // Plain HTTP from another machine has no Web Locks. There, only the focused tab stays connected.
  if (!navigator.locks) return read(() => document.hasFocus());
  for (const slot of document.hidden ? [] : SLOTS) {
    const held = await navigator.locks.request(slot, { ifAvailable: true }, async (lock) => {
      if (lock) await read(() => !document.hidden);
      return Boolean(lock);
    });
    if (held) return;
  }
  return read(() => false);
}

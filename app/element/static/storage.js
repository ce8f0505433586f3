// JSON in the browser's storage. A browser may refuse storage, as in a frame, and the chat works without.

function shelf(open) {
  return {
    get(key) {
      try {
        return JSON.parse(open().getItem(key));
      } catch {
        return null;
      }
    },
    keys() {
      try {
        return Object.keys(open());
      } catch {
        return [];
      }
    },
    set(key, value) {
      try {
        if (value) open().setItem(key, JSON.stringify(value));
        else open().removeItem(key);
      } catch {}
    },
  };
}

export const forThisTab = shelf(() => sessionStorage);
export const forThisBrowser = shelf(() => localStorage);

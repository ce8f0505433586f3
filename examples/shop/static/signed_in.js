// A page can outlast its customer's sign-in: in a second tab, or in the cache behind the Back button.
// The chat element looks after its own contents, and this does the same for the rest of the page.

const { customer, check } = document.body.dataset;
const tabs = new BroadcastChannel("signed-in");

function startAfresh() {
  document.body.replaceChildren();
  location.reload();
}

async function confirmCustomer() {
  const { id } = await (await fetch(check)).json();
  if ((id ?? "") !== customer) return startAfresh();
  document.body.classList.toggle("unconfirmed", document.hidden);
}

function confirmIfVisible() {
  if (document.hidden) document.body.classList.add("unconfirmed");
  else confirmCustomer().catch(() => setTimeout(confirmIfVisible, 4000));
}

for (const event of ["visibilitychange", "focus"]) addEventListener(event, confirmIfVisible);
addEventListener("pagehide", () => {
  tabs.close();
  document.body.replaceChildren();
});
addEventListener("pageshow", (event) => event.persisted && startAfresh());
tabs.onmessage = confirmIfVisible;
tabs.postMessage(null); // signing in or out ends in a new page, so each new page tells the other tabs

// Keeps the budget and the orders up to date, since a turn can change both.

const budget = document.querySelector("#budget");

async function showBudget() {
  const response = await fetch("/ai/api/chat/usage");
  if (!response.ok) return;
  const { tokens, limit } = (await response.json()).month;
  const [words, meter] = budget.children;
  const allowed = limit ? ` of ${limit.toLocaleString()}` : "";
  words.textContent = `The assistant has used ${tokens.toLocaleString()}${allowed} tokens this month.`;
  meter.value = limit ? tokens / limit : 0;
}

async function showOrders() {
  const page = new DOMParser().parseFromString(await (await fetch("/")).text(), "text/html");
  const orders = page.querySelector("#orders");
  if (orders) document.querySelector("#orders")?.replaceWith(orders);
}

document.addEventListener("turnwire-answer", showBudget);
document.addEventListener("turnwire-answer", showOrders);
showBudget();

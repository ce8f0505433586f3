// Every word that the chat itself says. docs/chat-element.md lists them too.

export const LABELS = {
  conversation: "Conversation",
  you: "You",
  answer: "Answer",
  earlier: "Show earlier messages",
  "to-end": "Scroll to the end",

  message: "Message",
  placeholder: "Write a message",
  send: "Send",
  stop: "Stop",
  queued: "Waiting for its turn",
  withdraw: "Take back",
  attach: "Attach files",
  drop: "Drop files to attach them",
  remove: "Remove {name}",
  attached: "Attached {name}",
  download: "Download {name}",

  thinking: "Thinking…",
  working: "Working…",
  retrying: "This is taking longer than usual…",
  running: "Running",
  completed: "Done",
  error: "Failed",
  refused: "Not allowed",
  lapsed: "Not answered in time",
  plan: "Plan",
  image: "Image",
  stopped: "Stopped",
  "cut-short": "The answer was cut short",
  "copy-answer": "Copy the answer",
  "copy-code": "Copy",
  copied: "Copied",

  approve: "May I go ahead with this?",
  allow: "Yes, go ahead",
  deny: "No",
  yes: "Yes",
  no: "No",
  empty: "Empty",
  question: "I have a question",
  questions: "I have some questions",
  "your-answer": "Your answer",
  "own-words": "Or answer in your own words",
  reply: "Answer",
  skip: "Skip",
  skipped: "Skipped",

  "start-over": "Start over",
  "start-over-question": "Delete this conversation and start over?",
  delete: "Delete",
  cancel: "Cancel",

  "signed-out": "You are signed out. Sign in to chat.",
  reconnecting: "Reconnecting…",
  unavailable: "The chat is not available",
  failed: "The answer could not be finished",
  "not-sent": "Your message was not sent",
  "not-answered": "Your answer was not sent.",
  "not-stopped": "The answer was not stopped",
  "not-loaded": "The earlier messages did not load",
  "not-attached": "{name} was not attached",
  "not-downloaded": "{name} was not downloaded",
  "not-deleted": "The conversation was not deleted",
  retry: "Retry",
  dismiss: "Dismiss",

  "try-later": "Please try again in a moment.",
  offline: "Check your connection, and try again.",
  "too-long": "It is too long. Please shorten it.",
  "too-large": "It is too large to send.",
  "too-fast": "Please wait a moment before you send more.",
  "limit-reached": "You have reached your limit. You can write again from {time}.",
  "file-too-large": "A file can be up to {size}.",
  "file-empty": "The file is empty.",
  "file-unreadable": "It is a folder, or cannot be read.",
  "file-not-taken": "I cannot read {name}. Remove it, or try another kind of file.",
  "file-not-found": "{name} is no longer here. Remove it, and attach it again.",
  "too-many-files": "A message can have up to {count} files.",
  "storage-full": "There is no room for more of your files.",
  "history-full": "There is no room for more of your messages. Delete a conversation to go on.",
};

export const PLACEHOLDER = /\{([\w-]+)\}/g;

/** Makes `label(name, values)`, which fills in a label's placeholders. `own(name)` may replace any label. */
export function labeller(own) {
  return (name, values = {}) =>
    (own(name) ?? LABELS[name] ?? "").replace(PLACEHOLDER, (placeholder, key) => values[key] ?? placeholder);
}

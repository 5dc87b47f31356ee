// Text from the daemon only ever goes through textContent.

export const byId = (id) => document.getElementById(id);

export function say(id, text) {
  // Writing the same text again would make a screen reader repeat it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

let noticeTimer;

export function notify(text, isFailure = false) {
  say("notice", text);
  Object.assign(byId("notice"), { hidden: false, className: isFailure ? "failure" : "" });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").hidden = true), isFailure ? 8000 : 3000);
}

// Keeps the end of the conversation in view as it grows, unless the user has scrolled away from it.

import { $ } from "../dom.js";

const NEAR_PIXELS = 40;

const scroller = $("#scroller");
let following = true;
let lastTop = 0;

export function scrollToEnd() {
  following = true;
  scroller.scrollTop = scroller.scrollHeight;
  lastTop = scroller.scrollTop;
  $("#to-end").hidden = true;
}

scroller.onscroll = () => {
  const { scrollTop, scrollHeight, clientHeight } = scroller;
  const fromEnd = scrollHeight - scrollTop - clientHeight;
  // Content that shrinks also moves the view up, but leaves it at the very end.
  if (scrollTop < lastTop && fromEnd > 1) following = false;
  else if (fromEnd < NEAR_PIXELS) following = true;
  lastTop = scrollTop;
  $("#to-end").hidden = following;
};

const growth = new ResizeObserver(() => following && scrollToEnd());
growth.observe($("#transcript"));
growth.observe(scroller);
$("#to-end").onclick = scrollToEnd;

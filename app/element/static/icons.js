// The icons, each one path on a grid of 24.

const RING = "M3 12a9 9 0 1 0 18 0 9 9 0 1 0-18 0";
const PATHS = {
  again: "M20 12a8 8 0 1 1-2.6-5.9L20 8.5m0-5v5h-5",
  alert: `${RING}M12 7.5v5.5m0 3.4v.1`,
  ask: `${RING}M9.5 9.5a2.5 2.5 0 1 1 3.7 2.2c-.8.5-1.2 1-1.2 1.8m0 3v.1`,
  check: "m5 12.5 4.5 4.5 9.5-10",
  chevron: "m9.5 6 6 6-6 6",
  clip: "m20 11.5-7.8 7.8a5 5 0 0 1-7-7L13 4.5a3.3 3.3 0 0 1 4.7 4.7L10 17a1.6 1.6 0 0 1-2.3-2.3l7-7",
  close: "m6 6 12 12M18 6 6 18",
  copy: "M11.5 9h6Q20 9 20 11.5v6q0 2.5-2.5 2.5h-6Q9 20 9 17.5v-6Q9 9 11.5 9M15 5.5Q14.5 4 13 4H6.5Q4 4 4 6.5V13q0 1.5 1.5 2",
  down: "M12 5v14m-6-6 6 6 6-6",
  download: "M12 4v11m-4.5-4.5L12 15l4.5-4.5M5 19.5h14",
  edit: "m4 20 1-4.5L16 4.5a2.5 2.5 0 0 1 3.5 3.5l-11 11zM14 7l3 3",
  file: "M14 3H8Q5.5 3 5.5 5.5v13Q5.5 21 8 21h8q2.5 0 2.5-2.5v-11zm-.5.5V8H18",
  folder: "M3 7q0-2 2-2h4l2.5 2.5H19q2 0 2 2V17q0 2-2 2H5q-2 0-2-2z",
  key: "M4 16a4 4 0 1 0 8 0 4 4 0 1 0-8 0m7-3 9-9m-4 4 3 3",
  lock: "M7.5 11h9q2.5 0 2.5 2.5v4q0 2.5-2.5 2.5h-9Q5 20 5 17.5v-4Q5 11 7.5 11M8 11V8a4 4 0 0 1 8 0v3",
  menu: "M4 8h16M4 16h10",
  plus: "M12 5v14M5 12h14",
  search: "M4.5 11a6.5 6.5 0 1 0 13 0 6.5 6.5 0 1 0-13 0M16 16l4 4",
  shield: "M12 3 4.5 6v5.5Q4.5 18 12 21q7.5-3 7.5-9.5V6z",
  spark: "M12 3q1 8 9 9-8 1-9 9-1-8-9-9 8-1 9-9z",
  stop: "M7.5 7.5h9v9h-9z",
  terminal: "m5 7 5 5-5 5m8 .5h6",
  theme: "M8 12a4 4 0 1 0 8 0 4 4 0 1 0-8 0m4-9v2m0 14v2M3 12h2m14 0h2M5.6 5.6 7 7m10 10 1.4 1.4m0-12.8L17 7M7 17l-1.4 1.4",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  up: "M12 19V5m-6 6 6-6 6 6",
  wire: "m8 7-5 5 5 5m8-10 5 5-5 5",
};

export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.ariaHidden = true;
  path.setAttribute("d", PATHS[name]);
  svg.append(path);
  return svg;
}

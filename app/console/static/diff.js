// Finds the edits in a tool's arguments, however its runtime spells them, and draws them as diffs.

import { el } from "../../element/static/dom.js";
import { escapeUnseen } from "../../element/static/unseen.js";

const COMPARISONS = 1_000_000; // past this, a change is shown as all old lines and then all new ones
const COLOURED_LINES = 2000;
const FILE_HEADER = /^(?:Index: .*\n=+\n)?--- (.*)\n\+\+\+ (.*)\n(?=@@)/;
const KINDS = { "+": "added", "-": "removed", "@": "hunk" };

const linesOf = (text) => (text ? text.replace(/\n$/, "").split("\n") : []);
const marked = (mark, lines) => lines.map((line) => mark + line);

/**
 * `edits` is `[{ path, lines }]`, where each line starts with its mark, and is empty if the call edits nothing.
 * `rest` has the arguments that they do not show.
 */
export function splitEdits(input) {
  const rest = { ...input };
  const edits = takeEdits(rest);
  return { edits, rest: edits.length ? rest : { ...input } };
}

function takeEdits(input) {
  if (Array.isArray(input.changes)) return takeEach(input, "changes", takeFileChange);
  const path = takeText(input, "file_path", "filePath", "filepath", "notebook_path", "path");
  const patch = takeText(input, "diff", "patch", "patchText");
  if (patch !== undefined) {
    const unlessRepeated = (header, from, to) => (from.trim() === path && to.trim() === path ? "" : header);
    return [{ path, lines: patchLines(patch.replace(FILE_HEADER, unlessRepeated)) }];
  }
  if (!path) return [];
  const takeReplacement = (edit) => {
    const before = takeText(edit, "old_string", "oldString", "old_text", "oldText");
    const after = takeText(edit, "new_string", "newString", "new_text", "newText", "new_source", "content");
    return after === undefined ? [] : [{ path, lines: compare(linesOf(before), linesOf(after)) }];
  };
  return Array.isArray(input.edits) ? takeEach(input, "edits", takeReplacement) : takeReplacement(input);
}

/** Removes the first of these fields that is a text, and returns it. */
function takeText(object, ...names) {
  const name = names.find((it) => typeof object[it] === "string");
  if (!name) return undefined;
  const text = object[name];
  delete object[name];
  return text;
}

/** Takes the edits of each item of a list. The list stays if anything is left of an item. */
function takeEach(input, name, take) {
  const edits = [];
  input[name] = input[name].flatMap((item) => {
    const rest = { ...item };
    const found = take(rest);
    edits.push(...found);
    if (!found.length) return [item];
    return Object.keys(rest).length ? [rest] : [];
  });
  if (!input[name].length) delete input[name];
  return edits;
}

/** One of a patch's `changes`. For a file that is added or deleted, its `diff` is the file itself. */
function takeFileChange(change) {
  const diff = takeText(change, "diff");
  if (diff === undefined) return [];
  const mark = { add: "+", delete: "-" }[change.kind?.type];
  return [{ path: takeText(change, "path"), lines: mark ? marked(mark, linesOf(diff)) : patchLines(diff) }];
}

/** Lines that are not part of a hunk, such as file headers, are marked like a hunk's heading. */
function patchLines(patch) {
  const lines = linesOf(patch);
  const firstHunk = lines.findIndex((line) => line.startsWith("@@"));
  const isHeader = (line, index) => index < firstHunk && /^(\+\+\+|---) /.test(line);
  return lines.map((line, index) => (/^[-+ ]/.test(line) && !isHeader(line, index) ? line : `@${line}`));
}

/** Compares two lists of lines by their longest common subsequence. */
function compare(before, after) {
  if (before.length * after.length > COMPARISONS) return [...marked("-", before), ...marked("+", after)];
  const common = Array.from({ length: before.length + 1 }, () => new Uint16Array(after.length + 1));
  for (let i = before.length - 1; i >= 0; i--) {
    for (let j = after.length - 1; j >= 0; j--) {
      common[i][j] = before[i] === after[j] ? common[i + 1][j + 1] + 1 : Math.max(common[i + 1][j], common[i][j + 1]);
    }
  }
  const lines = [];
  let [i, j] = [0, 0];
  while (i < before.length && j < after.length) {
    if (before[i] === after[j]) lines.push(` ${after[j++]}`), i++;
    else if (common[i + 1][j] >= common[i][j + 1]) lines.push(`-${before[i++]}`);
    else lines.push(`+${after[j++]}`);
  }
  return [...lines, ...marked("-", before.slice(i)), ...marked("+", after.slice(j))];
}

export function drawDiff({ path, lines: written }) {
  const lines = written.map(escapeUnseen);
  const rows = lines.slice(0, COLOURED_LINES).map((line) => el(`div.${KINDS[line[0]] ?? "kept"}`, line.slice(1)));
  const others = lines.length > COLOURED_LINES && el("div", lines.slice(COLOURED_LINES).join("\n"));
  return el("figure.diff", path && el("figcaption", escapeUnseen(path)), el("pre", { tabIndex: 0 }, rows, others));
}

export function drawTally(edits) {
  const count = (mark) => edits.flatMap((edit) => edit.lines).filter((line) => line[0] === mark).length;
  return el("span.tally", el("ins", `+${count("+")}`), el("del", `−${count("-")}`));
}

// Reads and writes JSON without changing a number. JavaScript's own would round an id of 19 digits.

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** A number that JavaScript would write differently. It works in arithmetic, and prints as it was sent. */
class WrittenNumber extends Number {
  constructor(source) {
    super(source);
    this.toString = () => source;
  }
}

export const isScalar = (value) => typeof value !== "object" || value === null || value instanceof WrittenNumber;

/** Each number is parsed as an index into their sources, since Safari before 18.4 gives a reviver no source. */
export function parseJson(text) {
  const sources = [];
  const indexed = text.replace(STRING_OR_NUMBER, (token) => (token[0] === '"' ? token : sources.push(token) - 1));
  const exact = (source) => (String(Number(source)) === source ? Number(source) : new WrittenNumber(source));
  return JSON.parse(indexed, (_, value) => (typeof value === "number" ? exact(sources[value]) : value));
}

/** `indent` is what each level of nesting adds to a line. Without it, the JSON is one line. */
export function asJson(value, indent = "", newline = indent && "\n") {
  if (isScalar(value)) return typeof value === "string" ? JSON.stringify(value) : String(value);
  const [isList, inner] = [Array.isArray(value), newline + indent];
  const lead = (key) => (isList ? "" : `${JSON.stringify(key)}:${indent && " "}`);
  const members = Object.entries(value).map(([key, item]) => inner + lead(key) + asJson(item, indent, inner));
  const body = members.length ? members.join(",") + newline : "";
  return isList ? `[${body}]` : `{${body}}`;
}

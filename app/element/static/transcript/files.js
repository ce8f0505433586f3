// Files on the page: a thumbnail or a name, which downloads when it is pressed.
//
// Their bytes come by fetch, and a thumbnail is a canvas. An <img> could not send a key, and a strict
// security policy would refuse it a blob.

import { filePath } from "../client/api.js";
import { el } from "../dom.js";
import { icon } from "../icons.js";

const THUMBNAIL_PIXELS = 480;
const UNITS = ["byte", "kilobyte", "megabyte", "gigabyte"];

/** The page's language, which dates and sizes follow. */
export function locale() {
  try {
    return Intl.getCanonicalLocales(document.documentElement.lang);
  } catch {
    return [];
  }
}

export function amount(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), UNITS.length - 1);
  const format = { style: "unit", unit: UNITS[power], unitDisplay: power ? "short" : "long" };
  return (bytes / 1024 ** power).toLocaleString(locale(), { ...format, maximumFractionDigits: 1 });
}

/** What stands for an attachment. It has a `blob` if it was picked on this page. */
export function preview({ api }, { file_id, name, size, mime_type, blob }) {
  const named = el("span.named", icon("file"), el("bdi", name), el("small", { dir: "auto" }, amount(size)));
  if (!mime_type?.startsWith("image/")) return named;
  const canvas = el("canvas", { role: "img", ariaLabel: name, width: 1, height: 1 });
  whenInView(canvas, async () => {
    try {
      await paint(canvas, blob ?? (await api.download(filePath(file_id))));
    } catch {
      canvas.replaceWith(named);
    }
  });
  return canvas;
}

export function attachedFile(surface, file) {
  return downloadButton(surface, file.name, filePath(file.file_id), preview(surface, file));
}

/** `path` is the file's place in the workspace, and `route` is where the API has it. */
export function writtenFile(surface, path, route) {
  const name = path.split("/").pop();
  return downloadButton(surface, name, route, el("span.named", icon("download"), el("bdi", name)));
}

function downloadButton(surface, name, route, face) {
  async function onclick() {
    try {
      // Without its own type, the blob cannot be opened as a page of this origin.
      const bytes = new Blob([await surface.api.download(route)], { type: "application/octet-stream" });
      const href = URL.createObjectURL(bytes);
      el("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    } catch (error) {
      surface.problem.show(surface.label("not-downloaded", { name }), error, onclick);
    }
  }
  const title = surface.label("download", { name });
  return el("button.file", { type: "button", title, ariaLabel: title, onclick }, face);
}

function whenInView(element, act) {
  const observer = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    act();
  });
  observer.observe(element);
}

async function paint(canvas, blob) {
  const image = await createImageBitmap(blob);
  const scale = Math.min(1, THUMBNAIL_PIXELS / Math.max(image.width, image.height));
  [canvas.width, canvas.height] = [image.width, image.height].map((side) => Math.ceil(side * scale));
  const context = Object.assign(canvas.getContext("2d"), { imageSmoothingQuality: "high" });
  context.drawImage(image, 0, 0, canvas.width, canvas.height);
  image.close();
}

// The histogram, and the focus aid's trace.

import { BINS_PER_STOP, binOf } from "./picture.js";
import { falseColour, whiteStop } from "./render.js";

const SHOWN_STOPS = 24, ABOVE_WHITE = 5;
const AXIS = 40;

function cleared(canvas) {
  const pen = canvas.getContext("2d");
  pen.clearRect(0, 0, canvas.width, canvas.height);
  return pen;
}

// In false colour its bars are the legend.
export function drawHistogram(canvas, picture, levels, { mode, ev }) {
  const pen = cleared(canvas), floor = canvas.height - AXIS, first = levels.white + ABOVE_WHITE - SHOWN_STOPS;
  const across = (stop) => ((stop - first) / SHOWN_STOPS) * canvas.width;
  Object.assign(pen, { font: "24px system-ui, sans-serif", textAlign: "center" });
  for (let decade = Math.ceil(first / Math.log2(10)); across(decade * Math.log2(10)) < canvas.width; decade++) {
    const x = across(decade * Math.log2(10));
    pen.fillStyle = "#2c3744";
    pen.fillRect(x, 0, 2, floor + 6);
    pen.fillStyle = "#97a5b5";
    if (x > 25 && x < canvas.width - 25) pen.fillText(Math.abs(decade) > 2 ? `1e${decade}` : `${Number(`1e${decade}`)}`, x, floor + 30);
  }
  const tallest = Math.log1p(Math.max(...picture.counts, 1)), white = whiteStop(mode, levels, ev);
  for (let stop = Math.floor(first); stop < first + SHOWN_STOPS; stop += 1 / BINS_PER_STOP) {
    const height = ((floor - 14) * Math.log1p(picture.counts[binOf(stop)] ?? 0)) / tallest;
    const plain = stop >= white ? "#ffc24b" : "#5cc8ff";
    pen.fillStyle = mode === "false" ? `rgb(${falseColour(stop, levels, ev)})` : plain;
    const bar = height + (mode === "false" ? 6 : 0);
    pen.fillRect(across(stop), floor - bar, canvas.width / SHOWN_STOPS / BINS_PER_STOP - 1, bar);
  }
}

export function drawTrace(canvas, values, length) {
  const pen = cleared(canvas), top = Math.max(...values, 1e-9);
  Object.assign(pen, { strokeStyle: "#4fd08a", lineWidth: 3 }).beginPath();
  values.forEach((value, index) => pen.lineTo((index / (length - 1)) * canvas.width, canvas.height * (1 - (0.9 * value) / top)));
  pen.stroke();
}

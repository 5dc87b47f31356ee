// From HDR values to a canvas. Levels and EV are in stops.

const STEPS = 4095;
const SRGB = Uint8Array.from({ length: STEPS + 1 }, (_, step) => {
  const linear = step / STEPS;
  return Math.round(255 * (linear <= 0.0031308 ? 12.92 * linear : 1.055 * linear ** (1 / 2.4) - 0.055));
});
const MIDDLE_GREY = 0.18;
const FALSE_STOPS = 16;
// Ever lighter, so that the order holds for the colour-blind too.
const ANCHORS = [[8, 6, 40], [40, 40, 150], [20, 115, 190], [25, 170, 130], [170, 200, 50], [255, 205, 110], [255, 255, 255]];
const RAMP = Array.from({ length: 256 }, (_, step) => {
  const place = (step / 256) * (ANCHORS.length - 1), low = Math.floor(place);
  return ANCHORS[low].map((value, channel) => Math.round(value + (place - low) * (ANCHORS[low + 1][channel] - value)));
});
const PEAKING = [40, 255, 120];
const PEAKING_STOPS = 0.9;

export function falseColour(stop, levels, ev) {
  const place = (stop + ev - (levels.knee + levels.white) / 2) / FALSE_STOPS + 0.5;
  return RAMP[Math.min(Math.max(Math.floor(256 * place), 0), 255)];
}

// The luminance from which a mode shows white.
export function whiteStop(mode, levels, ev) {
  return (mode === "linear" ? levels.knee - Math.log2(MIDDLE_GREY) : levels.white) - ev;
}

export function draw(canvas, picture, levels, { mode, ev }, contrast) {
  const { width, height, rgb, luminance, stops } = picture;
  const image = new ImageData(width, height), out = image.data.fill(255);
  const gain = 2 ** (ev - levels.knee), top = Math.log1p(2 ** (levels.white - levels.knee));
  for (let i = 0; i < luminance.length; i++) {
    const isSharp = contrast && contrast[i] > PEAKING_STOPS;
    if (isSharp || mode === "false") {
      out.set(isSharp ? PEAKING : falseColour(stops[i], levels, ev), 4 * i);
      continue;
    }
    let factor = gain * MIDDLE_GREY;
    if (mode === "tone") {
      const level = Math.max(luminance[i] * gain, 1e-6), most = Math.max(rgb[3 * i], rgb[3 * i + 1], rgb[3 * i + 2]);
      factor = Math.min((gain * Math.log1p(level)) / level / top, 1 / most);
    }
    for (let c = 0; c < 3; c++) out[4 * i + c] = SRGB[Math.round(STEPS * Math.min(rgb[3 * i + c] * factor, 1))];
  }
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

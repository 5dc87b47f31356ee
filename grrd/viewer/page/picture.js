// A frame's HDR values, and what is measured on them.

export const BINS_PER_STOP = 4;
const LOWEST_STOP = -100;
const HALF = Float32Array.from({ length: 65536 }, (_, bits) => {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
  return exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
});

export const binOf = (stop) => (stop - LOWEST_STOP) * BINS_PER_STOP;

export class Picture {
  constructor({ shape: [height, width], dtype, scale }, buffer, start) {
    const points = width * height;
    const stored = new (dtype === "<f2" ? Uint16Array : Float32Array)(buffer, start, 3 * points);
    const rgb = new Float32Array(3 * points), luminance = new Float32Array(points);
    const stops = new Float32Array(points), counts = new Uint32Array(binOf(128));
    if (dtype === "<f2") for (let i = 0; i < rgb.length; i++) rgb[i] = HALF[stored[i]] * scale;
    else for (let i = 0; i < rgb.length; i++) rgb[i] = stored[i] * scale;
    for (let i = 0; i < points; i++) {
      luminance[i] = 0.2126 * rgb[3 * i] + 0.7152 * rgb[3 * i + 1] + 0.0722 * rgb[3 * i + 2];
      stops[i] = Math.log2(luminance[i]);
      if (stops[i] > LOWEST_STOP) counts[Math.floor(binOf(stops[i]))]++;
    }
    Object.assign(this, { width, height, rgb, luminance, stops, counts });
    this.lit = counts.reduce((sum, count) => sum + count, 0);
  }

  // The luminance, in stops, below which this share of the lit points lies.
  quantile(share) {
    let left = share * this.lit, bin = 0;
    while (bin < this.counts.length - 1 && left > this.counts[bin]) left -= this.counts[bin++];
    return (bin + left / (this.counts[bin] || 1)) / BINS_PER_STOP + LOWEST_STOP;
  }

  // The slope of log luminance at each point, so that the lamp's brightness does not count.
  contrast(floorStop) {
    const { width, height } = this, slopes = new Float32Array(width * height);
    const at = (index) => Math.max(this.stops[index], floorStop);
    for (let y = 1; y < height - 1; y++) {
      for (let i = y * width + 1; i < (y + 1) * width - 1; i++) {
        slopes[i] = Math.sqrt((at(i + 1) - at(i - 1)) ** 2 + (at(i + width) - at(i - width)) ** 2);
      }
    }
    return slopes;
  }
}

// As in the daemon's preview: they follow the scene slowly, so that a glint does not pump the picture.
export class Levels {
  follow(picture, seconds) {
    if (!picture.lit) return;
    const white = picture.quantile(0.999), knee = Math.max(picture.quantile(0.5), white - 13.3);
    const kept = this.updated === undefined ? 0 : Math.exp(this.updated - seconds);
    this.knee = kept * this.knee + (1 - kept) * knee;
    this.white = kept * this.white + (1 - kept) * Math.max(white, knee + 2);
    this.updated = seconds;
  }

  knee = 0;
  white = 2;
}

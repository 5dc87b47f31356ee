// The radiance under the pointer, or under a cross that the arrow keys move.

import { byId, say } from "./dom.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const clamped = (value, count) => Math.min(Math.max(Math.floor(value), 0), count - 1);

export class Probe {
  constructor(canvas) {
    this.canvas = canvas;
    for (const name of ["pointermove", "pointerdown"]) {
      canvas.addEventListener(name, ({ offsetX, offsetY }) => {
        const { zoom, left, top } = this.placing();
        this.moveTo((offsetX - left) / zoom, (offsetY - top) / zoom);
      });
    }
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      const [x, y] = this.point ?? [canvas.width / 2, canvas.height / 2], step = event.shiftKey ? 10 : 1;
      this.moveTo(x + step * ARROWS[event.key][0], y + step * ARROWS[event.key][1]);
    });
  }

  // The canvas keeps its proportions inside its box.
  placing() {
    const { width, height, clientWidth, clientHeight } = this.canvas;
    const zoom = Math.min(clientWidth / width, clientHeight / height);
    return { zoom, left: (clientWidth - zoom * width) / 2, top: (clientHeight - zoom * height) / 2 };
  }

  moveTo(x, y) {
    this.point = [clamped(x, this.canvas.width), clamped(y, this.canvas.height)];
    this.show(this.picture);
  }

  show(picture) {
    this.picture = picture;
    if (!picture || !this.point) return;
    const x = clamped(this.point[0], picture.width), y = clamped(this.point[1], picture.height);
    const first = 3 * (y * picture.width + x), { zoom, left, top } = this.placing();
    const values = [..."RGB"].map((name, channel) => `${name} ${picture.rgb[first + channel].toPrecision(4)}`);
    say("probe", `(${x}, ${y}) ${values.join(" · ")}`);
    byId("cross").hidden = false;
    Object.assign(byId("cross").style, { left: `${left + (x + 0.5) * zoom}px`, top: `${top + (y + 0.5) * zoom}px` });
  }
}

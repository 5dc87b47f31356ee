// The WebSocket to the viewer's server, which comes back by itself.

const RETRY_MS = 500;
const SILENCE_MS = 10000;

export class Feed {
  constructor(handlers) {
    this.handlers = handlers;
    this.wantsRaw = false;
    this.connect();
    // A link that dies without a word would otherwise stay open for minutes.
    setInterval(() => performance.now() - this.heardAt > SILENCE_MS && this.connect(), 1000);
  }

  get isOpen() {
    return this.socket.readyState === WebSocket.OPEN;
  }

  connect() {
    if (this.socket) Object.assign(this.socket, { onclose: null, onmessage: null }).close();
    clearTimeout(this.retry);
    const address = new URL("live", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    this.heardAt = performance.now();
    this.socket = Object.assign(new WebSocket(address), {
      binaryType: "arraybuffer",
      onopen: () => this.showRaw(this.wantsRaw),
      onclose: () => (this.retry = setTimeout(() => this.connect(), RETRY_MS)),
      onmessage: ({ data }) => this.take(data),
    });
  }

  take(buffer) {
    this.heardAt = performance.now();
    const start = 4 + new DataView(buffer).getUint32(0, true);
    const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, start - 4)));
    try {
      this.handlers[header.topic](header, buffer, start);
    } finally {
      // A hidden page draws nothing, and so asks for nothing.
      if (header.topic === "hdr") requestAnimationFrame(() => this.send("next"));
    }
  }

  showRaw(wanted) {
    this.wantsRaw = wanted;
    this.send(wanted ? "raw" : "no-raw");
  }

  send(word) {
    if (this.isOpen) this.socket.send(word);
  }
}

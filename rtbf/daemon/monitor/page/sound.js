// Plays a beam or a microphone. It asks for what is new ten times a second, and queues it just ahead.

const PERIOD_MS = 100;
const LEAD_S = 0.25;
const LONGEST_QUEUE_S = 1;

export class Player {
  #post;
  #failed;
  #session = null;
  #gain = 1;

  // `post(body)` resolves to the daemon's reply. `failed(reason)` is told when playing has stopped by itself.
  constructor(post, failed) {
    this.#post = post;
    this.#failed = failed;
  }

  set gainDb(value) {
    this.#gain = 10 ** (value / 20);
    if (this.#session) this.#session.volume.gain.value = this.#gain;
  }

  // `column` is a beam's name or a channel's number. Browsers only allow this in answer to a click.
  play(column, sampleRate) {
    this.stop();
    // At the stream's own rate, pieces join without a seam.
    const context = new AudioContext({ sampleRate: Math.round(sampleRate) });
    const volume = new GainNode(context, { gain: this.#gain });
    volume.connect(context.destination);
    const session = (this.#session = { context, volume, column, from: null, end: 0 });
    this.#run(session).catch((error) => {
      if (this.#session !== session) return;
      this.stop();
      this.#failed(error.message);
    });
  }

  stop() {
    this.#session?.context.close();
    this.#session = null;
  }

  async #run(session) {
    while (this.#session === session) {
      const reply = await this.#post({ of: session.column, from: session.from });
      if (!reply.ok) throw new Error(await reply.text());
      const samples = new Float32Array(await reply.arrayBuffer());
      session.from = Number(reply.headers.get("Rtbf-Next"));
      if (samples.length && this.#session === session) queue(session, samples);
      await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
    }
  }
}

// The two clocks drift apart. Running dry starts anew, and what would queue too far ahead is left out.
function queue(session, samples) {
  const { sampleRate, currentTime } = session.context;
  const now = Math.ceil(currentTime * sampleRate);
  if (session.end < now) session.end = now + Math.round(LEAD_S * sampleRate);
  if (session.end > now + LONGEST_QUEUE_S * sampleRate) return;
  const buffer = new AudioBuffer({ length: samples.length, sampleRate });
  buffer.copyToChannel(samples, 0);
  const piece = new AudioBufferSourceNode(session.context, { buffer });
  piece.connect(session.volume);
  piece.start(session.end / sampleRate);
  session.end += samples.length;
}

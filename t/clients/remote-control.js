// Runs the commands that a test appends to commands.json, with a recipe's script, and tells /report
// what came of them. See SignedUrls::RemoteControl.

const report = (name, event) => fetch(`/report?${name}=${event}`);
const streams = new Map();

const actions = {
  // Each call for a link gets the next of links, and then the last one again.
  async play({ name, links }) {
    const { play } = await import("./player.js");
    // With a short buffer, a player makes requests only for as long as it really plays.
    Object.assign(window.Hls.DefaultConfig, { maxBufferLength: 3, maxMaxBufferLength: 3, enableWorker: false });
    const video = Object.assign(document.body.appendChild(document.createElement("video")), { muted: true, width: 32 });
    const getLink = async () => {
      await report(name, "link");
      return links.length > 1 ? links.shift() : links[0];
    };
    streams.set(name, { video, stop: play(video, getLink, (reason) => report(name, reason)) });
  },
  pause: ({ name }) => streams.get(name).video.pause(),
  resume: ({ name }) => streams.get(name).video.play(),
  stop: ({ name }) => streams.get(name).stop(),

  async upload({ name, link, size, type }) {
    const { upload } = await import("./upload.js");
    const file = new File(["x".repeat(size)], "picture", { type });
    await report(name, await upload(file, link).then(() => "stored", (error) => error.message));
  },
};

let done = 0;
async function poll() {
  const commands = await (await fetch("commands.json", { cache: "no-store" })).json();
  for (const command of commands.slice(done)) {
    await actions[command.action](command);
    await report("done", ++done);
  }
  setTimeout(poll, 100);
}
await poll();

// Plays each ?stream= with hls.js, all at once, and reports how each ended to /report.
const parameters = new URLSearchParams(location.search);

function play(stream) {
  const video = document.body.appendChild(document.createElement("video"));
  const player = new window.Hls({
    xhrSetup: (request) => (request.withCredentials = parameters.has("credentials")),
  });
  video.muted = true;
  player.loadSource(stream);
  player.attachMedia(video);
  return new Promise((resolve) => {
    video.addEventListener("ended", () => resolve(`played-${Math.round(video.duration)}s`));
    video.addEventListener("error", () => resolve("undecodable"));
    player.on(window.Hls.Events.ERROR, (_, error) => error.fatal && resolve(`failed-${error.response?.code}`));
    video.play();
  });
}

const outcomes = await Promise.all(parameters.getAll("stream").map(play));
await fetch(`/report?${outcomes}`);

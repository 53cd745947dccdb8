// scripts/demo writes links.tsv: a description, a tab and a URL on each line, the stream's first.
const text = await (await fetch("links.tsv")).text();
const [[, stream], ...links] = text.trim().split("\n").map((line) => line.split("\t"));

const video = document.querySelector("video");
const progress = document.querySelector("#progress");
document.querySelector("#stream").textContent = stream;
video.addEventListener("playing", () => (progress.textContent = "Playing."));
if (window.Hls.isSupported()) {
  const player = new window.Hls();
  player.on(window.Hls.Events.ERROR, (_, error) => {
    if (error.fatal) progress.textContent = `The stream failed: ${error.details}.`;
  });
  player.loadSource(stream);
  player.attachMedia(video);
} else {
  video.src = stream;
}

for (const [description, url] of links) {
  const response = await fetch(url);
  const row = document.querySelector("tbody").insertRow();
  row.insertCell().append(Object.assign(document.createElement("a"), { href: url, textContent: description }));
  row.insertCell().textContent = response.status;
  const reason = row.insertCell().appendChild(document.createElement("code"));
  reason.textContent = response.headers.get("X-Signed-Urls-Status");
  reason.className = response.ok ? "passed" : "refused";
}

// Plays all of plays.json at once, and tells /report how each ended.
// A play has a name, a player and a url, and may ask for credentials and for cmcd in the query.
// It may name a storyboard, and a list of paths ("until") after whose fetching it is done.

const SECONDS = 4;
const secondsBuffered = ({ buffered }) => (buffered.length === 1 ? Math.round(buffered.end(0) - buffered.start(0)) : 0);

// Each starts its player from the first segment, and calls fail() when that gives up.
const players = {
  hlsjs(video, { url, credentials, cmcd }, fail) {
    const player = new window.Hls({
      startPosition: 0,
      enableWorker: false,
      cmcd: cmcd ? { contentId: "clip" } : undefined,
      xhrSetup: (xhr) => { xhr.withCredentials = Boolean(credentials); },
    });
    player.on(window.Hls.Events.ERROR, (_, error) => error.fatal && fail(error.response?.code ?? error.details));
    player.loadSource(url);
    player.attachMedia(video);
  },

  async shaka(video, { url, credentials, cmcd, storyboard, until }, fail) {
    const player = new window.shaka.Player();
    const failWith = (error) => fail(error.code === window.shaka.util.Error.Code.BAD_HTTP_STATUS ? error.data[1] : error.code);
    player.addEventListener("error", ({ detail }) => failWith(detail));
    player.configure({
      cmcd: { enabled: Boolean(cmcd) },
      streaming: { lowLatencyMode: true },
      manifest: { dash: { clockSyncUri: "" } },
    });
    if (credentials) {
      player.getNetworkingEngine().registerRequestFilter((type, request) => { request.allowCrossSiteCredentials = true; });
    }
    await player.attach(video);
    // Interstitials are ignored unless they have a container.
    if (until) player.getAdManager().setContainers(document.createElement("div"), document.createElement("div"));
    await player.load(url, 0).catch(failWith);
    // Shaka Player only declares a manifest's fonts, and the browser fetches one when text needs it.
    if (until) (await document.fonts.ready).forEach((font) => font.load().catch(() => {}));
    if (storyboard) {
      const { id } = await player.addThumbnailsTrack(storyboard, "text/vtt");
      await fetch((await player.getThumbnails(id, 1)).uris[0]);
    }
    player.getTextTracks().forEach((track) => player.selectTextTrack(track));
  },

  dashjs(video, { url, credentials, cmcd }, fail) {
    const player = window.dashjs.MediaPlayer().create();
    player.updateSettings({
      streaming: {
        cmcd: { enabled: Boolean(cmcd), mode: "query" },
        // By default it asks a time server on the internet.
        utcSynchronization: { enabled: false },
        retryAttempts: { InitializationSegment: 0, MediaSegment: 0 },
      },
    });
    player.clearDefaultUTCTimingSources();
    if (credentials) player.setXHRWithCredentialsForType("default", true);
    player.on("error", ({ error }) => fail(error.data?.response?.status ?? error.code));
    // On a busy machine it can stall for good near the end of so short a clip. So it is done once it
    // is under way and has all of the clip in its buffer.
    setInterval(() => video.currentTime > 0.5 && secondsBuffered(video) === SECONDS && video.dispatchEvent(new Event("ended")), 100);
    player.initialize(video, url, true, 0);
  },
};

// Calls done() once each of the paths has been fetched from the host of url.
function whenFetched({ url, until }, done) {
  const missing = new Set(until.map((path) => new URL(path, url).href));
  new PerformanceObserver((entries) => {
    entries.getEntries().forEach(({ name }) => missing.delete(name.split("?")[0]));
    if (missing.size === 0) done();
  }).observe({ type: "resource" });
}

function play(options) {
  const video = document.body.appendChild(document.createElement("video"));
  Object.assign(video, { muted: true, autoplay: true, defaultPlaybackRate: 4 });
  return new Promise((resolve) => {
    if (options.until) whenFetched(options, () => resolve("fetched"));
    else video.addEventListener("ended", () => resolve(`played-${secondsBuffered(video)}s`));
    video.addEventListener("error", () => resolve("undecodable"));
    // Sooner than the test gives up, so that it can say which.
    setTimeout(() => resolve(`stuck-at-${video.currentTime}s`), 90_000);
    players[options.player](video, options, (cause) => resolve(`failed-${cause}`));
  });
}

const plays = await (await fetch("plays.json")).json();
await Promise.all(plays.map(async (options) => fetch(`/report?${options.name}=${await play(options)}`)));

// Plays a stream with hls.js, which the page must have loaded.
//
// getLink() asks your application for a new link. onStopped(reason) is called if the stream cannot go
// on. Show "Your account is playing on two other devices" for "too_many_streams", with a button that
// calls play() again. Call the function that play() returns before you start another stream.

const { Hls } = window;

// A new link helps only with these. After too_many_streams it would be the account's newest stream
// and stop another device, which would do the same in turn, for ever.
const RENEWABLE = ["expired", "too_many_clients"];
const MIN_RENEWAL_INTERVAL_MS = 60_000;

export function play(video, getLink, onStopped) {
  let hls;
  let stopped = false;
  let renewedAt = -Infinity;

  function unload() {
    hls?.destroy();
    hls = undefined;
  }

  function stop() {
    stopped = true;
    unload();
  }

  function fail(reason) {
    if (stopped) return;
    stop();
    onStopped(reason);
  }

  function onError(_, error) {
    const reason = error.networkDetails?.getResponseHeader?.("X-Refusal");
    if (RENEWABLE.includes(reason) && performance.now() - renewedAt > MIN_RENEWAL_INTERVAL_MS) {
      renewedAt = performance.now();
      // For hls.js, -1 is the start of a film or the newest part of a live stream.
      const position = hls.latestLevelDetails?.live ? -1 : video.currentTime || -1;
      unload();
      load(position);
    } else if (reason || error.fatal) {
      fail(reason || error.details);
    }
  }

  async function load(startPosition) {
    try {
      const link = await getLink();
      if (stopped) return;
      hls = new Hls({ startPosition });
      hls.on(Hls.Events.ERROR, onError);
      hls.loadSource(link);
      hls.attachMedia(video);
    } catch (error) {
      fail(error.message);
    }
  }

  video.autoplay = true;
  load(-1);
  return stop;
}

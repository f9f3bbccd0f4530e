// The timeline: a track of collisions for each side, a track of moves, and the cursor.
//
// Frame t of T takes the width from t / T to (t + 1) / T, for the marks, the cursor and the pointer alike.
"use strict";

const byId = (id) => document.getElementById(id);

/** Return an SVG path that covers each run of frames whose flag is 1. A frame is 1 wide and 1 high. */
function runsPath(flags) {
  let path = "";
  flags.forEach((flag, frame) => {
    if (flag && !flags[frame - 1]) path += `M${frame} 1V0`;
    if (flag && !flags[frame + 1]) path += `H${frame + 1}V1Z`;
  });
  return path;
}

/** Return an SVG path with a bar for each frame, which is 1 high where its value is `largest`. */
function barsPath(values, largest) {
  const steps = Array.from(values, (value) => `V${largest ? (1 - value / largest).toFixed(2) : 1}h1`);
  return `M0 1${steps.join("")}V1Z`;
}

class Timeline {
  /** `onSeek` is called with the frame that the user has picked. */
  constructor(motion, onSeek) {
    this.numFrames = motion.numFrames;
    this.drawTrack("marks-before", runsPath(motion.collisions[BEFORE].collides));
    this.drawTrack("marks-after", runsPath(motion.collisions[AFTER].collides));
    this.drawTrack("moves", barsPath(motion.moves.farthest, motion.largestMove));

    const slider = byId("slider");
    slider.max = this.numFrames - 1;
    slider.addEventListener("input", () => onSeek(slider.valueAsNumber));
    const tracks = byId("tracks");
    tracks.addEventListener("pointerdown", (event) => {
      tracks.setPointerCapture(event.pointerId); // The drag goes on if the pointer slips off the tracks.
      onSeek(this.frameAt(event.clientX));
    });
    tracks.addEventListener("pointermove", (event) => {
      if (tracks.hasPointerCapture(event.pointerId)) onSeek(this.frameAt(event.clientX));
    });
  }

  drawTrack(id, path) {
    byId(id).setAttribute("viewBox", `0 0 ${this.numFrames} 1`);
    byId(id).querySelector("path").setAttribute("d", path);
  }

  /** Return the frame under a horizontal position in the window, or the nearest one. */
  frameAt(clientX) {
    const { left, width } = byId("tracks").getBoundingClientRect();
    const frame = Math.floor((this.numFrames * (clientX - left)) / width);
    return THREE.MathUtils.clamp(frame, 0, this.numFrames - 1);
  }

  /** Put the cursor on a frame. A screen reader speaks the `description`. */
  show(frame, description) {
    byId("cursor").style.left = `${(100 * (frame + 0.5)) / this.numFrames}%`;
    byId("slider").value = frame;
    byId("slider").setAttribute("aria-valuetext", description);
  }
}

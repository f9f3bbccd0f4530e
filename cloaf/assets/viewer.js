// The viewer itself: its words, its playback, its drawing, and its buttons and keys.
//
// The title comes from the user, so all text goes into the page by `textContent`, and none as markup.
"use strict";

const PANEL_IDS = ["before", "after"];
const MM_PER_M = 1000;
const MS_PER_S = 1000;
/** A phone's full resolution would take over twice the work, and look the same. */
const MAX_PIXEL_RATIO = 2;

/** A red patch whose triangles cover fewer square pixels than this is easily missed, and gets a ring. */
const SMALL_PATCH_AREA = 250;
const RING_GAP_PX = 8;

// These are the effects of one press of a key.
const ORBIT_STEP = Math.PI / 18;
const PAN_STEP = 0.02;
const ZOOM_STEP = 1.2;
const LONG_STEP_FRAMES = 10;

/** Return a length in metres as text, with a decimal only where that matters. */
function millimetres(metres) {
  const mm = MM_PER_M * metres;
  if (mm < 0.05) return "under 0.1 mm";
  return `${mm.toFixed(mm < 10 ? 1 : 0)} mm`;
}

function describeMotion(motion) {
  if (motion.numFrames === 1) return "One frame";
  const [before, after] = motion.collisions.map(({ collides }) => collides.reduce((sum, flag) => sum + flag, 0));
  const verb = before === 1 ? "collides" : "collide";
  const counts = `${before} of ${motion.numFrames} frames ${verb} before, and ${after} after.`;
  return motion.largestMove ? `${counts} The largest move is ${millimetres(motion.largestMove)}.` : counts;
}

function describeCollision(motion, frame, side) {
  if (!motion.collides(frame, side)) return "clean";
  const numInside = motion.collisions[side].numInside[frame];
  if (numInside === 0) return "collides, with no vertex inside";
  return `collides, ${numInside} ${numInside === 1 ? "vertex" : "vertices"} inside`;
}

function describeMove(motion, frame) {
  const { mean, farthest } = motion.moves;
  if (farthest[frame] === 0) return "Not moved";
  return `Mean move ${millimetres(mean[frame])}, farthest ${millimetres(farthest[frame])}`;
}

class Viewer {
  constructor(motion) {
    this.motion = motion;
    /** The frame that is wanted. It is posed when it is drawn, so a slow device skips what it has no time for. */
    this.frame = 0;
    this.posedFrame = null;
    /** In playback, the frame and the time at which it began, and the time at which the camera last glided. */
    this.playback = null;
    this.isDrawPending = false;

    const canvas = byId("stage");
    this.renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
    this.scenes = SIDES.map((side) => new SideScene(motion, side));
    this.views = PANEL_IDS.map((id) => byId(id).querySelector(".view"));
    this.camera = new FollowingCamera(canvas, () => this.requestDraw());
    this.timeline = new Timeline(motion, (frame) => this.seek(frame));

    this.resetView();
    // This is also called once at the start.
    new ResizeObserver(() => this.resize()).observe(canvas);
    // A phone takes the context away from a page in the background, which comes back blank.
    canvas.addEventListener("webglcontextrestored", () => this.requestDraw());
  }

  /** Stop playing, and go to a frame. Beyond either end, the frames go round. */
  seek(frame) {
    this.setPlaying(false);
    this.frame = THREE.MathUtils.euclideanModulo(frame, this.motion.numFrames);
    this.requestDraw();
  }

  setPlaying(isPlaying) {
    const now = performance.now();
    const canPlay = this.motion.numFrames > 1;
    this.playback = isPlaying && canPlay ? { firstFrame: this.frame, startMs: now, glidedMs: now } : null;
    byId("play").textContent = this.playback ? "Pause" : "Play";
    this.requestDraw();
  }

  /** Bring the wanted frame's people into view, whatever has happened to the camera. */
  resetView() {
    this.pose();
    const [row] = this.motion.rowsByFrame[this.frame];
    const [root] = this.motion.bodyOf(row).jointTransforms(row, AFTER);
    // In its rest pose, a body faces +z.
    const facing = new THREE.Vector3(0, 0, 1).transformDirection(root.premultiply(this.motion.toYUp));
    this.camera.reset(this.boxes(), homeYaw(this.scenes[AFTER].boxes, facing));
  }

  /** Return the boxes around the people of both sides, since the repair may have moved someone far. */
  boxes() {
    return this.scenes.flatMap((scene) => scene.boxes);
  }

  /** Let the camera glide after the people for some seconds, if Follow is on. */
  follow(seconds) {
    if (byId("follow").checked) this.camera.follow(this.boxes(), seconds);
  }

  /** Pose both sides for the wanted frame, and say what was measured on it. */
  pose() {
    const { motion, frame } = this;
    const verdicts = SIDES.map((side) => describeCollision(motion, frame, side));
    for (const side of SIDES) {
      this.scenes[side].show(frame);
      const label = byId(PANEL_IDS[side]).querySelector(".verdict");
      label.textContent = verdicts[side];
      label.classList.toggle("collides", motion.collides(frame, side));
    }
    const name = `Frame ${motion.frameNumbers[frame]}`;
    const move = describeMove(motion, frame);
    byId("frame").textContent = name;
    byId("move").textContent = move;
    this.timeline.show(frame, `${name}. Before: ${verdicts[BEFORE]}. After: ${verdicts[AFTER]}. ${move}.`);
    this.posedFrame = frame;
  }

  resize() {
    const canvas = this.renderer.domElement;
    const { clientWidth, clientHeight } = this.views[BEFORE];
    if (!clientWidth || !clientHeight) return; // The page is in a frame that is hidden.
    this.renderer.setPixelRatio(Math.min(devicePixelRatio, MAX_PIXEL_RATIO));
    this.renderer.setSize(canvas.clientWidth, canvas.clientHeight, false);
    this.camera.refit(this.camera.framing, clientWidth / clientHeight);
    // The controls take the whole canvas for the view. With this speed, the people stay under the pointer in a pan.
    this.camera.controls.panSpeed = canvas.clientHeight / clientHeight;
    this.requestDraw();
  }

  /** Draw once, before the screen is next refreshed. A page at rest does no work. */
  requestDraw() {
    if (this.isDrawPending) return;
    this.isDrawPending = true;
    requestAnimationFrame(() => this.update());
  }

  /** Catch up with the clock and with the user, and draw. */
  update() {
    const now = performance.now();
    const { motion, playback } = this;
    if (playback) {
      const framesPlayed = Math.floor((motion.fps * (now - playback.startMs)) / MS_PER_S);
      this.frame = (playback.firstFrame + framesPlayed) % motion.numFrames;
    }
    const isNewFrame = this.frame !== this.posedFrame;
    if (isNewFrame) this.pose();
    if (playback) {
      this.follow((now - playback.glidedMs) / MS_PER_S);
      playback.glidedMs = now;
    } else if (isNewFrame) {
      this.follow(Infinity);
    }
    for (const side of SIDES) this.draw(side);

    // Until here, the camera's own moves have asked for no further picture.
    this.isDrawPending = false;
    if (playback) this.requestDraw();
  }

  /** Draw one side into the part of the canvas that lies behind its panel. */
  draw(side) {
    const { camera, renderer } = this;
    const canvas = renderer.domElement.getBoundingClientRect();
    const view = this.views[side].getBoundingClientRect();
    // WebGL counts from the bottom left corner.
    const area = [view.left - canvas.left, canvas.bottom - view.bottom, view.width, view.height];
    renderer.setViewport(...area);
    renderer.setScissor(...area);
    renderer.setScissorTest(true);
    this.scenes[side].arrangeFor(camera.position, camera.target);
    renderer.render(this.scenes[side], camera);

    const pixelOf = (point) => camera.pixelOf(point, view.width, view.height);
    const patches = this.scenes[side].patches.map((patch) => patch.map((triangle) => triangle.map(pixelOf)));
    this.views[side].replaceChildren(...patches.filter(isEasilyMissed).map(ringAround));
  }
}

/** Return whether some triangles, given in pixels, cover little. A wide patch that is seen edge on does. */
function isEasilyMissed(triangles) {
  if (triangles.flat().includes(null)) return false;
  const areas = triangles.map(([a, b, c]) => Math.abs(b.clone().sub(a).cross(c.clone().sub(a))) / 2);
  return areas.reduce((sum, area) => sum + area, 0) < SMALL_PATCH_AREA;
}

/** Return an element that draws a ring a little outside some triangles, which are given in pixels. */
function ringAround(triangles) {
  const box = new THREE.Box2().setFromPoints(triangles.flat());
  const centre = box.getCenter(new THREE.Vector2());
  const diameter = `${box.min.distanceTo(box.max) + 2 * RING_GAP_PX}px`;
  const ring = document.createElement("div");
  ring.className = "ring";
  Object.assign(ring.style, { left: `${centre.x}px`, top: `${centre.y}px`, width: diameter, height: diameter });
  return ring;
}

function connectButtons(viewer) {
  const { motion } = viewer;
  byId("play").onclick = () => viewer.setPlaying(!viewer.playback);
  byId("next-collision").onclick = () => viewer.seek(motion.nextCollision(viewer.frame));
  byId("next-collision").disabled = motion.collisionStops.length === 0;
  byId("largest-move").onclick = () => viewer.seek(motion.largestMoveFrame);
  byId("largest-move").disabled = motion.largestMove === 0;
  byId("reset").onclick = () => viewer.resetView();
  byId("follow").onchange = () => viewer.follow(Infinity);
  byId("open-help").onclick = () => byId("help").showModal();
}

/** Make the keys work wherever the focus is. The help in viewer.html and docs/viewer.md list them. */
function connectKeys(viewer) {
  const { camera, motion } = viewer;
  const click = (id) => () => byId(id).click();
  const step = (frames) => (event) => viewer.seek(viewer.frame + frames * (event.shiftKey ? LONG_STEP_FRAMES : 1));
  const steer = (right, up) => (event) => {
    if (event.shiftKey) camera.pan(right * PAN_STEP, up * PAN_STEP);
    else camera.orbit(right * ORBIT_STEP, up * ORBIT_STEP);
  };
  const actions = new Map([
    [" ", click("play")],
    ["arrowleft", step(-1)],
    ["arrowright", step(1)],
    ["home", () => viewer.seek(0)],
    ["end", () => viewer.seek(motion.numFrames - 1)],
    ["n", click("next-collision")],
    ["p", () => viewer.seek(motion.previousCollision(viewer.frame))],
    ["m", click("largest-move")],
    ["a", steer(-1, 0)],
    ["d", steer(1, 0)],
    ["w", steer(0, 1)],
    ["s", steer(0, -1)],
    ["+", () => camera.magnify(ZOOM_STEP)],
    ["=", () => camera.magnify(ZOOM_STEP)], // On many keyboards this is + without Shift.
    ["-", () => camera.magnify(1 / ZOOM_STEP)],
    ["r", click("reset")],
    ["f", click("follow")],
    ["?", click("open-help")],
  ]);

  addEventListener("keydown", (event) => {
    const action = actions.get(event.key.toLowerCase());
    const isBrowserShortcut = event.ctrlKey || event.metaKey || event.altKey;
    const pressesControl = event.key === " " && event.target.matches("button, [type=checkbox]");
    if (!action || isBrowserShortcut || pressesControl || byId("help").open) return;
    event.preventDefault(); // Otherwise the slider would take a second step, or the page would scroll.
    action(event);
  });
}

/** The running viewer, for the browser's console and for tests. */
let viewer = null;

async function start() {
  const motion = await unpackMotion(byId("data").textContent);
  document.title = motion.title;
  document.body.classList.toggle("still", motion.numFrames === 1);
  byId("title").textContent = motion.title;
  byId("summary").textContent = describeMotion(motion);
  viewer = new Viewer(motion);
  connectButtons(viewer);
  connectKeys(viewer);
}

start().catch((error) => {
  byId("summary").textContent = `This page needs a current browser with WebGL: ${error.message}`;
  throw error;
});

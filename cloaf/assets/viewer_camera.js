// The one camera of both sides. It keeps the people in view, and keeps what the user has orbited, panned and zoomed.
"use strict";

const UP = new THREE.Vector3(0, 1, 0);
const FIELD_OF_VIEW_DEG = 30;
const NEAR_M = 0.05;
const FAR_M = 1000;
const MIN_DISTANCE_M = 0.3;
const MAX_DISTANCE_M = 300;

/** The first view is a little from the side and from above, which shows depth. Angles are in radians. */
const HOME_YAW = 0.35;
const HOME_PITCH = 0.2;
/** The view has room for this much on each side of its centre, so that it does not zoom in when someone crouches. */
const MIN_HALF_EXTENT_M = 0.95;
/** Limbs that reach towards the camera look larger, and need this much more room. */
const FRAMING_MARGIN = 1.15;

/** In playback the camera glides with this time constant, since a swinging limb shakes the people's centre. */
const GLIDE_SECONDS = 0.2;
/** It never trails further than this, be it after a sprint, a cut, or the jump back to the first frame. */
const MAX_LAG_M = 0.12;

/** Return the upright cylinder that the view must hold to show some boxes from any side. */
function framingOf(boxes) {
  const whole = boxes.reduce((union, box) => union.union(box), new THREE.Box3());
  const size = whole.getSize(new THREE.Vector3());
  return {
    centre: whole.getCenter(new THREE.Vector3()),
    radius: Math.max(Math.hypot(size.x, size.z) / 2, MIN_HALF_EXTENT_M),
    halfHeight: Math.max(size.y / 2, MIN_HALF_EXTENT_M),
  };
}

/**
 * Return the yaw from which to look at people with some boxes, of whom the first is `facing` along a vector.
 * One person is seen from the front. Several are seen across the line that joins them, or one would hide another.
 */
function homeYaw(boxes, facing) {
  let direction = facing;
  if (boxes.length > 1) {
    const first = boxes[0].getCenter(new THREE.Vector3());
    const last = boxes.at(-1).getCenter(new THREE.Vector3());
    direction = last.sub(first).cross(UP);
    if (direction.dot(facing) < 0) direction.negate();
  }
  return Math.atan2(direction.x, direction.z) + HOME_YAW;
}

class FollowingCamera extends THREE.PerspectiveCamera {
  /** The mouse and touch steer it on the `canvas`. `onChange` is called whenever it has moved. */
  constructor(canvas, onChange) {
    super(FIELD_OF_VIEW_DEG, 1, NEAR_M, FAR_M);
    this.controls = new THREE.OrbitControls(this, canvas);
    this.controls.minDistance = MIN_DISTANCE_M;
    this.controls.maxDistance = MAX_DISTANCE_M;
    this.controls.addEventListener("change", onChange);
    this.target = this.controls.target;
    /** What the camera follows. A pan is the target's offset from its centre, and a zoom a factor on its distance. */
    this.framing = framingOf([]);
  }

  /** Return the distance at which the framing just fits a panel. */
  fittingDistance() {
    const { radius, halfHeight } = this.framing;
    const halfExtent = Math.max(halfHeight, radius / this.aspect);
    return (FRAMING_MARGIN * halfExtent) / Math.tan(THREE.MathUtils.degToRad(this.fov / 2));
  }

  /** Return the camera's place about its target, as a Spherical. */
  orbitPosition() {
    return new THREE.Spherical().setFromVector3(this.position.clone().sub(this.target));
  }

  placeAt(orbitPosition) {
    this.position.setFromSpherical(orbitPosition.makeSafe()).add(this.target);
    this.controls.update();
    this.updateMatrixWorld();
  }

  /** Look at the people in some boxes afresh, from `yaw` radians round from +z. */
  reset(boxes, yaw) {
    this.framing = framingOf(boxes);
    this.target.copy(this.framing.centre);
    this.placeAt(new THREE.Spherical(this.fittingDistance(), Math.PI / 2 - HOME_PITCH, yaw));
  }

  /** Glide for some seconds towards the people in some boxes. After Infinity seconds the camera has arrived. */
  follow(boxes, seconds) {
    const wanted = framingOf(boxes);
    // The lag decays with time and not with the number of pictures drawn, so a slow device follows as closely.
    const remaining = Math.exp(-seconds / GLIDE_SECONDS);
    const lag = this.framing.centre.clone().sub(wanted.centre).multiplyScalar(remaining).clampLength(0, MAX_LAG_M);
    const glided = (name) => wanted[name] + Math.max(remaining * (this.framing[name] - wanted[name]), -MAX_LAG_M);
    const framing = { centre: wanted.centre.add(lag), radius: glided("radius"), halfHeight: glided("halfHeight") };
    this.refit(framing, this.aspect);
  }

  /** Take another framing, or another ratio of a panel's width to its height. The user's pan and zoom are kept. */
  refit(framing, aspect) {
    const orbitPosition = this.orbitPosition();
    const zoom = orbitPosition.radius / this.fittingDistance();
    this.target.add(framing.centre).sub(this.framing.centre);
    this.framing = framing;
    this.aspect = aspect;
    this.updateProjectionMatrix();
    orbitPosition.radius = zoom * this.fittingDistance();
    this.placeAt(orbitPosition);
  }

  /** Go round the target, by radians to the right and upwards. */
  orbit(right, up) {
    const orbitPosition = this.orbitPosition();
    orbitPosition.theta += right;
    orbitPosition.phi -= up;
    this.placeAt(orbitPosition);
  }

  /** Move to the right and upwards, by shares of the distance to the target. */
  pan(right, up) {
    const orbitPosition = this.orbitPosition();
    const shift = new THREE.Vector3(right, up, 0).applyQuaternion(this.quaternion);
    this.target.addScaledVector(shift, orbitPosition.radius);
    this.placeAt(orbitPosition);
  }

  /** Make everything look larger by a factor. */
  magnify(factor) {
    const orbitPosition = this.orbitPosition();
    orbitPosition.radius /= factor;
    this.placeAt(orbitPosition);
  }

  /** Return the pixel of a panel at which a point shows, or null if the point is not in front of the camera. */
  pixelOf(point, width, height) {
    const { x, y, z } = point.clone().project(this); // In view, all three run from -1 to 1, with +y up.
    return Math.abs(z) > 1 ? null : new THREE.Vector2((width * (1 + x)) / 2, (height * (1 - y)) / 2);
  }
}

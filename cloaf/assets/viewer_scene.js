// What one side of the viewer shows: the people of a frame, their red patches, and the floor. +y is up.
"use strict";

const BACKGROUND = 0xffffff;
const MARK_COLOUR = 0xff1919;
const MARK_OPACITY = 0.6;
/** Red triangles that are nearer to each other than about this belong to one patch. */
const PATCH_GAP_M = 0.08;

const SUN_INTENSITY = 1.9;
/** The sun shines from behind the camera, raised by this much of its distance, so that no view is dark or flat. */
const SUN_RISE = 0.6;
const SKY_INTENSITY = 1.5;
const GROUND_LIGHT_COLOUR = 0x667080;

const TILE_M = 0.5;
const TILES_PER_SIDE = 40;
const TILE_COLOURS = [0xdfe3e9, 0xb9c1cd];
const FLOOR_OPACITY = 0.5;
/** The floor fades out over this distance behind the people, so that its edge does not show. */
const FLOOR_FADE_M = 8;

/** One person: a plain body, and its marked triangles in red, which show through whatever hides them. */
class Mannequin extends THREE.Group {
  constructor(body) {
    super();
    this.body = body;
    this.vertices = new THREE.BufferAttribute(new Float32Array(3 * body.numVertices), 3);
    this.surface = this.addMesh(body.faces, new THREE.MeshLambertMaterial({ fog: false }));
    const red = new THREE.MeshBasicMaterial({
      color: MARK_COLOUR,
      opacity: MARK_OPACITY,
      transparent: true,
      depthTest: false,
      side: THREE.DoubleSide,
      forceSinglePass: true,
      fog: false,
    });
    this.marks = this.addMesh(body.faces.slice(), red);
    this.marks.renderOrder = 1; // The floor is transparent too, and must not veil them.
  }

  addMesh(faces, material) {
    const geometry = new THREE.BufferGeometry().setAttribute("position", this.vertices);
    geometry.setIndex(new THREE.BufferAttribute(faces, 1));
    const mesh = new THREE.Mesh(geometry, material);
    mesh.frustumCulled = false; // three.js would cull by the bounds of the first pose.
    this.add(mesh);
    return mesh;
  }

  /** Take the pose, the colour and the marks of a row. */
  show(motion, row, side) {
    this.body.skin(row, side, this.vertices.array);
    this.vertices.needsUpdate = true;
    this.surface.geometry.computeVertexNormals();
    const colour = motion.colours[motion.tracks[row] % motion.colours.length];
    this.surface.material.color.setStyle(`rgb(${colour})`);
    this.markFaces(motion.markedVertices(row, side));
    this.visible = true;
  }

  /** Draw in red each triangle that has a marked corner. */
  markFaces(isMarked) {
    const faces = this.body.faces;
    const index = this.marks.geometry.index;
    let numCorners = 0;
    for (let corner = 0; corner < faces.length; corner += 3) {
      if (isMarked(faces[corner]) || isMarked(faces[corner + 1]) || isMarked(faces[corner + 2])) {
        index.array.set(faces.subarray(corner, corner + 3), numCorners);
        numCorners += 3;
      }
    }
    index.needsUpdate = true;
    this.marks.geometry.setDrawRange(0, numCorners);
  }

  /** Return the red triangles, each as an array of three corners, which are turned by the Matrix4 `toYUp`. */
  markedTriangles(toYUp) {
    const { index, drawRange } = this.marks.geometry;
    const point = (vertex) => new THREE.Vector3().fromBufferAttribute(this.vertices, vertex).applyMatrix4(toYUp);
    const triangles = [];
    for (let corner = 0; corner < drawRange.count; corner += 3) {
      triangles.push(Array.from(index.array.subarray(corner, corner + 3), point));
    }
    return triangles;
  }
}

/** Return an array of triangles for each group of them that lie together. */
function groupIntoPatches(triangles) {
  const patches = new Set();
  for (const triangle of triangles) {
    const near = [...patches].filter((patch) => patch.box.distanceToPoint(triangle[0]) < PATCH_GAP_M);
    const [patch = { box: new THREE.Box3(), triangles: [] }, ...bridged] = near;
    // A triangle can bridge several patches, which then become one.
    for (const other of bridged) {
      patch.box.union(other.box);
      patch.triangles = patch.triangles.concat(other.triangles);
      patches.delete(other);
    }
    patch.box.expandByPoint(triangle[0]);
    patch.triangles.push(triangle);
    patches.add(patch);
  }
  return Array.from(patches, (patch) => patch.triangles);
}

/** Return a chequered floor. It has two sides and is transparent, so that from below both it and the people show. */
function makeFloor(height) {
  const size = TILES_PER_SIDE * TILE_M;
  // Without an index, each tile has the six corners of its two triangles to itself, and so its own colour.
  const geometry = new THREE.PlaneGeometry(size, size, TILES_PER_SIDE, TILES_PER_SIDE).toNonIndexed();
  const colours = [];
  for (let row = 0; row < TILES_PER_SIDE; row++) {
    for (let column = 0; column < TILES_PER_SIDE; column++) {
      const colour = new THREE.Color(TILE_COLOURS[(row + column) % 2]);
      for (let corner = 0; corner < 6; corner++) colours.push(...colour);
    }
  }
  geometry.setAttribute("color", new THREE.BufferAttribute(new Float32Array(colours), 3));
  const material = new THREE.MeshBasicMaterial({
    vertexColors: true,
    opacity: FLOOR_OPACITY,
    transparent: true,
    depthWrite: false,
    side: THREE.DoubleSide,
    forceSinglePass: true,
  });
  const floor = new THREE.Mesh(geometry.rotateX(-Math.PI / 2), material);
  floor.position.y = height;
  return floor;
}

/** The scene before or after the repair. */
class SideScene extends THREE.Scene {
  constructor(motion, side) {
    super();
    this.motion = motion;
    this.side = side;
    this.background = new THREE.Color(BACKGROUND);
    this.fog = new THREE.Fog(BACKGROUND);
    this.people = new THREE.Group();
    this.people.applyMatrix4(motion.toYUp);
    this.sun = new THREE.DirectionalLight(0xffffff, SUN_INTENSITY);
    this.add(this.people, this.sun, new THREE.HemisphereLight(0xffffff, GROUND_LIGHT_COLOUR, SKY_INTENSITY));
    this.floor = motion.floor === null ? null : makeFloor(motion.floor);
    if (this.floor) this.add(this.floor);
    /** A Box3 around each person of the frame. */
    this.boxes = [];
    /** The triangles of each red patch of the frame. */
    this.patches = [];
  }

  /** Pose the people of a frame. */
  show(frame) {
    const { motion, side } = this;
    for (const mannequin of this.people.children) mannequin.visible = false;
    const mannequins = motion.rowsByFrame[frame].map((row) => {
      const mannequin = this.unusedMannequin(motion.bodyOf(row));
      mannequin.show(motion, row, side);
      return mannequin;
    });
    const boxes = mannequins.map((mannequin) => new THREE.Box3().setFromBufferAttribute(mannequin.vertices));
    this.boxes = boxes.map((box) => box.applyMatrix4(motion.toYUp));
    this.patches = groupIntoPatches(mannequins.flatMap((mannequin) => mannequin.markedTriangles(motion.toYUp)));
  }

  unusedMannequin(body) {
    const unused = this.people.children.find((mannequin) => mannequin.body === body && !mannequin.visible);
    if (unused) return unused;
    const mannequin = new Mannequin(body);
    this.people.add(mannequin);
    return mannequin;
  }

  /** Place the sun, the floor and its fading for a camera at `position` that looks at `target`. */
  arrangeFor(position, target) {
    const toCamera = position.clone().sub(target);
    this.fog.near = toCamera.length();
    this.fog.far = toCamera.length() + FLOOR_FADE_M;
    this.sun.position.copy(toCamera).normalize();
    this.sun.position.y += SUN_RISE;
    if (this.floor) {
      // The floor comes along by whole pairs of tiles, so it seems to stand still and to have no end.
      const period = 2 * TILE_M;
      this.floor.position.x = period * Math.round(target.x / period);
      this.floor.position.z = period * Math.round(target.z / period);
    }
  }
}

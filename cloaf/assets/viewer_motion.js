// The motion that cloaf/export/page.py has packed: its frames, its collisions, and the skinning of its bodies.
//
// A *row* is one person in one frame. A *side* is the motion before or after its repair. Frames are counted from 0
// here, and `frameNumbers` has the file's own numbers for them. Lengths are in metres.
"use strict";

const BEFORE = 0;
const AFTER = 1;
const SIDES = [BEFORE, AFTER];

const ARRAY_TYPES = { u1: Uint8Array, u4: Uint32Array, i2: Int16Array, f4: Float32Array };
const QUANTISED = "i2";
const HEADER_BYTES = 4;
const ALIGNMENT = 4;

/** Return the motion in some base64 text. That holds, gzipped, the length of a JSON text, the text, and its arrays. */
async function unpackMotion(base64) {
  const compressed = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const buffer = await new Response(stream).arrayBuffer();
  const textBytes = new DataView(buffer).getUint32(0, true);
  const description = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, HEADER_BYTES, textBytes)));
  const arraysStart = HEADER_BYTES + ALIGNMENT * Math.ceil(textBytes / ALIGNMENT);

  function readArrays(entries) {
    const arrays = {};
    for (const [name, [type, offset, length, scale]] of Object.entries(entries)) {
      const values = new ARRAY_TYPES[type](buffer, arraysStart + offset, length);
      arrays[name] = type === QUANTISED ? Float32Array.from(values, (value) => value * scale) : values;
    }
    return arrays;
  }

  return new Motion({
    ...description,
    collisions: description.collisions.map(readArrays),
    moves: readArrays(description.moves),
    bodies: description.bodies.map((body) => new BodyModel(body.rows, body.parents, readArrays(body.arrays))),
  });
}

/** One body model, and the poses of the rows that use it. */
class BodyModel {
  constructor(rows, parents, arrays) {
    Object.assign(this, arrays);
    this.parents = parents;
    this.numVertices = this.meanVertices.length / 3;
    this.indexOfRow = new Map(rows.map((row, index) => [row, index]));
  }

  /** Return where a row's pose is in the arrays, which hold all poses before the repair, and then all after it. */
  poseIndex(row, side) {
    return side * this.indexOfRow.size + this.indexOfRow.get(row);
  }

  /** Return each joint's Matrix4 from the rest shape to the posed body, by forward kinematics. */
  jointTransforms(row, side) {
    const numJoints = this.parents.length;
    const pose = this.poseIndex(row, side);
    const shape = this.shapeIndex[this.indexOfRow.get(row)];
    const placement = new THREE.Matrix4().setPosition(new THREE.Vector3().fromArray(this.trans, 3 * pose));
    const transforms = [];
    this.parents.forEach((parent, joint) => {
      const pivot = new THREE.Vector3().fromArray(this.restJoints, 3 * (shape * numJoints + joint));
      const rotation = new THREE.Quaternion().fromArray(this.quaternions, 4 * (pose * numJoints + joint)).normalize();
      // A rotation R about the pivot p takes x to R x + (p - R p).
      const offset = pivot.clone().sub(pivot.clone().applyQuaternion(rotation));
      const local = new THREE.Matrix4().makeRotationFromQuaternion(rotation).setPosition(offset);
      transforms.push(local.premultiply(parent < 0 ? placement : transforms[parent]));
    });
    return transforms;
  }

  /** Return the 3 V coordinates of a row's unposed mesh, with its shape and its pose correctives. */
  restVertices(row, side) {
    const rest = this.meanVertices.slice();
    const targets = this.morphTargets;
    const numTargets = targets.length / rest.length;
    for (let target = 0; target < numTargets; target++) {
      const weight = this.morphWeights[this.poseIndex(row, side) * numTargets + target];
      const start = target * rest.length;
      for (let i = 0; i < rest.length; i++) rest[i] += weight * targets[start + i];
    }
    return rest;
  }

  /** Write the 3 V coordinates of a row's posed mesh into `vertices`, by linear blend skinning. */
  skin(row, side, vertices) {
    const rest = this.restVertices(row, side);
    const transforms = this.jointTransforms(row, side);
    const jointsPerVertex = this.skinJoints.length / this.numVertices;
    vertices.fill(0);
    for (let entry = 0; entry < this.skinJoints.length; entry++) {
      const weight = this.skinWeights[entry];
      if (weight === 0) continue;
      const start = 3 * Math.floor(entry / jointsPerVertex);
      const x = rest[start];
      const y = rest[start + 1];
      const z = rest[start + 2];
      const matrix = transforms[this.skinJoints[entry]].elements; // three.js stores it column after column.
      for (let axis = 0; axis < 3; axis++) {
        const posed = matrix[axis] * x + matrix[4 + axis] * y + matrix[8 + axis] * z + matrix[12 + axis];
        vertices[start + axis] += weight * posed;
      }
    }
    return vertices;
  }
}

/** Everyone's poses in every frame, and what was measured on them. */
class Motion {
  constructor(description) {
    Object.assign(this, description);
    this.numFrames = this.rowsByFrame.length;
    this.toYUp = new THREE.Matrix4().setFromMatrix3(new THREE.Matrix3(...description.toYUp));
    this.collisionStops = this.findCollisionStops();
    const farthest = this.moves.farthest;
    this.largestMoveFrame = farthest.reduce((best, move, frame) => (move > farthest[best] ? frame : best), 0);
    this.largestMove = farthest[this.largestMoveFrame];
  }

  bodyOf(row) {
    return this.bodies.find((body) => body.indexOfRow.has(row));
  }

  collides(frame, side) {
    return this.collisions[side].collides[frame] === 1;
  }

  /** Return a function that tells whether a vertex of a row is drawn in red. */
  markedVertices(row, side) {
    const bits = this.collisions[side].markedBits;
    const start = row * Math.ceil(this.bodyOf(row).numVertices / 8);
    return (vertex) => ((bits[start + (vertex >> 3)] >> (vertex & 7)) & 1) === 1;
  }

  /**
   * Return the worst frame of each stretch of colliding frames. Its first frame would show only a graze.
   * The frames that still collide after the repair make stretches of their own, so that none is passed over.
   */
  findCollisionStops() {
    const stops = [];
    let previousSide = null;
    for (let frame = 0; frame < this.numFrames; frame++) {
      const side = [AFTER, BEFORE].find((each) => this.collides(frame, each)) ?? null;
      if (side !== null) {
        const numInside = this.collisions[side].numInside;
        if (side !== previousSide) stops.push(frame);
        else if (numInside[frame] > numInside[stops.at(-1)]) stops[stops.length - 1] = frame;
      }
      previousSide = side;
    }
    return stops;
  }

  /** Return the stop after a frame, going round at the end. If nothing collides, that is the frame itself. */
  nextCollision(frame) {
    return this.collisionStops.find((stop) => stop > frame) ?? this.collisionStops[0] ?? frame;
  }

  previousCollision(frame) {
    return this.collisionStops.findLast((stop) => stop < frame) ?? this.collisionStops.at(-1) ?? frame;
  }
}

// Plays what cloaf/export/page.py has packed. Side 0 is before the repair, and side 1 after it.
"use strict";

const byId = (id) => document.getElementById(id);
const TYPES = { u1: Uint8Array, u4: Uint32Array, i2: Int16Array, f4: Float32Array };

async function unpack() {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  const buffer = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const facts = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const array = ([type, at, count, scale]) => {
    const values = new TYPES[type](buffer, 4 + 4 * Math.ceil(length / 4) + at, count);
    return type === "i2" ? Float32Array.from(values, (value) => value * scale) : values;
  };
  facts.buried = facts.buried.map(array);
  facts.rows = new Map();
  for (const body of facts.bodies) {
    for (const [name, entry] of Object.entries(body.arrays)) body[name] = array(entry);
    body.rows.forEach((row, at) => facts.rows.set(row, { body, at }));
  }
  return facts;
}

// Each joint's matrix from the rest shape to the posed body, for a body's row `at` on one side.
function skeleton(body, at, side) {
  const count = body.parents.length, pose = side * body.rows.length + at, matrices = [];
  body.parents.forEach((parent, joint) => {
    const pivot = new THREE.Vector3().fromArray(body.joints, 3 * (body.shapeOf[at] * count + joint));
    const turn = new THREE.Quaternion().fromArray(body.turns, 4 * (pose * count + joint)).normalize();
    const own = new THREE.Matrix4().makeRotationFromQuaternion(turn).setPosition(pivot.clone().sub(pivot.applyQuaternion(turn)));
    const above = parent < 0 ? new THREE.Matrix4().setPosition(...body.places.subarray(3 * pose, 3 * pose + 3)) : matrices[parent];
    matrices.push(own.premultiply(above));
  });
  return matrices.map((matrix) => matrix.elements);
}

function skin(body, at, side, out) {
  const rest = body.mean.slice(), targets = body.targets.length / rest.length, matrices = skeleton(body, at, side);
  for (let k = 0; k < targets; k++) {
    const amount = body.amounts[(side * body.rows.length + at) * targets + k], first = k * rest.length;
    for (let i = 0; i < rest.length; i++) rest[i] += amount * body.targets[first + i];
  }
  const each = (3 * body.skinJoints.length) / rest.length;
  out.fill(0);
  for (let entry = 0; entry < body.skinJoints.length; entry++) {
    const weight = body.skinWeights[entry], m = matrices[body.skinJoints[entry]], v = 3 * Math.floor(entry / each);
    for (let k = 0; weight && k < 3; k++) {
      out[v + k] += weight * (m[k] * rest[v] + m[4 + k] * rest[v + 1] + m[8 + k] * rest[v + 2] + m[12 + k]);
    }
  }
}

// A mannequin, and its buried triangles in red, which show through what hides them.
class Figure extends THREE.Group {
  constructor(body) {
    super();
    const points = new THREE.BufferAttribute(new Float32Array(body.mean.length), 3);
    const mesh = (material, index) => {
      const made = new THREE.Mesh(new THREE.BufferGeometry().setAttribute("position", points), material);
      made.geometry.setIndex(new THREE.BufferAttribute(index, 1));
      made.frustumCulled = false;
      this.add(made);
      return made;
    };
    this.points = points;
    this.surface = mesh(new THREE.MeshLambertMaterial(), body.faces);
    const red = { color: 0xff1919, depthTest: false, transparent: true, opacity: 0.55, side: THREE.DoubleSide };
    this.marks = mesh(new THREE.MeshBasicMaterial(red), body.faces.slice());
  }

  // Gives the number of buried vertices.
  show(facts, row, side) {
    const { body, at } = facts.rows.get(row), width = Math.ceil(this.points.count / 8), index = this.marks.geometry.index;
    const buried = (vertex) => (facts.buried[side][row * width + (vertex >> 3)] >> (vertex & 7)) & 1;
    skin(body, at, side, this.points.array);
    this.surface.geometry.computeVertexNormals();
    this.surface.material.color.setStyle(`rgb(${facts.colours[facts.tracks[row] % facts.colours.length]})`);
    let corners = 0, count = 0;
    for (let f = 0; f < body.faces.length; f += 3) {
      if (buried(body.faces[f]) || buried(body.faces[f + 1]) || buried(body.faces[f + 2])) {
        index.array.set(body.faces.subarray(f, f + 3), corners);
        corners += 3;
      }
    }
    for (let vertex = 0; vertex < this.points.count; vertex++) count += buried(vertex);
    this.marks.geometry.setDrawRange(0, corners);
    this.points.needsUpdate = index.needsUpdate = this.visible = true;
    return count;
  }
}

class Side extends THREE.Scene {
  constructor(facts, side) {
    super();
    Object.assign(this, { facts, side, figures: new Map(), people: new THREE.Group(), sun: new THREE.DirectionalLight(0xffffff, 1.9) });
    this.background = new THREE.Color(side ? 0xf4f8f5 : 0xffffff);
    this.people.quaternion.setFromRotationMatrix(new THREE.Matrix4().setFromMatrix3(new THREE.Matrix3(...facts.upright)));
    this.add(this.people, this.sun, new THREE.HemisphereLight(0xffffff, 0x667080, 1.5));
    if (facts.floor !== null) {
      const plain = new THREE.MeshBasicMaterial({ color: 0xe3e6ea, polygonOffset: true, polygonOffsetFactor: 1 });
      const floor = new THREE.Group().add(new THREE.Mesh(new THREE.PlaneGeometry(60, 60).rotateX(-Math.PI / 2), plain));
      floor.add(new THREE.GridHelper(60, 120, 0xb8bec8, 0xb8bec8)).position.y = facts.floor;
      this.add(floor);
    }
  }

  // Gives the box around the people.
  show(shot) {
    const { facts, side } = this, box = new THREE.Box3();
    let buried = 0;
    for (const figure of this.figures.values()) figure.visible = false;
    facts.shots[shot].forEach((row, slot) => {
      const { body } = facts.rows.get(row), key = `${facts.bodies.indexOf(body)} ${slot}`;
      if (!this.figures.has(key)) this.people.add(this.figures.set(key, new Figure(body)).get(key));
      buried += this.figures.get(key).show(facts, row, side);
      box.union(new THREE.Box3().setFromBufferAttribute(this.figures.get(key).points));
    });
    const verdict = facts.collides[side][shot] ? `collides, ${buried} vertices buried` : "clean";
    byId(side ? "after" : "before").textContent = `${side ? "After" : "Before"}: ${verdict}`;
    return box.applyMatrix4(new THREE.Matrix4().makeRotationFromQuaternion(this.people.quaternion));
  }
}

function drawTimeline(facts) {
  const marks = byId("marks"), count = facts.shots.length;
  marks.width = Math.min(count, 1000);
  const pen = marks.getContext("2d");
  pen.fillStyle = "#cfe3d6";
  pen.fillRect(0, 0, marks.width, 2);
  pen.fillStyle = "#e02020";
  facts.collides.forEach((flags, side) => {
    flags.forEach((flag, shot) => flag && pen.fillRect(Math.floor((shot * marks.width) / count), side, 1, 1));
  });
  const [before, after] = facts.collides.map((flags) => flags.reduce((sum, flag) => sum + flag, 0));
  byId("summary").textContent = `${before} of ${count} frames collide before, and ${after} after`;
}

async function start() {
  const facts = await unpack(), canvas = byId("stage"), scrub = byId("scrub"), count = facts.shots.length;
  document.title = byId("title").textContent = facts.title;
  drawTimeline(facts);
  const renderer = new THREE.WebGLRenderer({ canvas, antialias: true }), sides = [0, 1].map((side) => new Side(facts, side));
  const camera = new THREE.PerspectiveCamera(35, 1, 0.05, 200), controls = new THREE.OrbitControls(camera, canvas);
  let shot = 0, playing = null, stale = true;

  function show(wanted, glide = 1) {
    scrub.value = shot = (wanted + count) % count;
    byId("frame").textContent = `Frame ${facts.frames[shot]}`;
    const box = sides.map((side) => side.show(shot))[1];
    const shift = box.getCenter(new THREE.Vector3()).sub(controls.target).multiplyScalar(byId("follow").checked * glide);
    controls.target.add(shift);
    camera.position.add(shift);
    controls.update();
    stale = true;
    return box;
  }

  function play(on) {
    playing = on ? { since: performance.now(), from: shot } : null;
    byId("play").textContent = on ? "Pause" : "Play";
  }

  camera.position.set(0, 0, 1);
  const size = show(0).getSize(new THREE.Vector3());
  camera.position.set(0.35, 0.22, 1).setLength(1.5 + 1.5 * Math.max(size.y, 1.2 * size.x, size.z)).add(controls.target);
  controls.update();
  scrub.max = count - 1;
  scrub.oninput = () => (play(false), show(scrub.valueAsNumber));
  byId("marks").onclick = (event) => (play(false), show(Math.floor((event.offsetX / event.target.clientWidth) * count)));
  byId("play").onclick = () => play(!playing);
  onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (event.target !== document.body) return;
    if (event.key === " ") play(!playing);
    if (step) play(false), show(shot + step);
  };
  controls.addEventListener("change", () => (stale = true));
  onresize = () => (stale = true);
  renderer.setScissorTest(true);
  renderer.setAnimationLoop(() => {
    const due = playing ? (playing.from + Math.floor(((performance.now() - playing.since) / 1000) * facts.fps)) % count : shot;
    if (due !== shot) show(due, due < shot ? 1 : 0.15);
    if (!stale) return;
    const half = canvas.clientWidth / 2, height = canvas.clientHeight;
    renderer.setPixelRatio(devicePixelRatio);
    renderer.setSize(2 * half, height, false);
    camera.aspect = half / height;
    camera.updateProjectionMatrix();
    sides.forEach((side, k) => {
      side.sun.position.copy(camera.position).sub(controls.target).normalize().y += 0.6;
      renderer.setViewport(k * half, 0, half, height);
      renderer.setScissor(k * half, 0, half, height);
      renderer.render(side, camera);
    });
    stale = false;
    document.body.dataset.drawn = shot;
  });
}

start().catch((error) => {
  byId("summary").textContent = `This page needs a current browser with WebGL: ${error.message}`;
  throw error;
});

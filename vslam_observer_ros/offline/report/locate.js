// Where a pixel lies on the ground. This follows observer/pointing.py, and a test compares them.
"use strict";

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const scaled = (a, factor) => a.map((x) => x * factor);
const plus = (a, b) => a.map((x, k) => x + b[k]);
const unit = (a) => scaled(a, 1 / Math.hypot(...a));
const cross = (a, b) =>
  [0, 1, 2].map((k) => a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;

// The four nodes of a grid around a share of its side, each with its weight in a cubic.
function nodesAround(share, count) {
  const at = share * (count - 1);
  const nodes = [0, 1, 2, 3].map((k) => k + Math.min(Math.max(Math.floor(at) - 1, 0), count - 4));
  return nodes.map((i) => [i, nodes.reduce((w, j) => (j === i ? w : (w * (at - j)) / (i - j)), 1)]);
}

function rayThrough(pixel, sight, { size, grid }) {
  const rays = new Int16Array(bytes(sight.rays));
  const [columns, rows] = pixel.map((x, k) => nodesAround(x / (size[k] - 1), grid));
  let ray = [0, 0, 0];
  for (const [row, a] of rows) {
    for (const [column, b] of columns) {
      const first = 3 * (row * grid + column);
      ray = plus(ray, scaled([...rays.subarray(first, first + 3)], a * b));
    }
  }
  return unit(ray);
}

// The distance along a ray to the plane through some points, by weighted least squares.
function reachOf(near, ray, softening) {
  const left = unit(cross(ray, Math.abs(ray[2]) < 0.9 ? [0, 0, 1] : [1, 0, 0]));
  const up = cross(ray, left);
  let normal = [[0, 0, 0], [0, 0, 0], [0, 0, 0]];
  let sums = [0, 0, 0];
  for (const { point, angle } of near) {
    const depth = dot(point, ray);
    const row = [1, dot(point, left) / depth, dot(point, up) / depth];
    const weighted = scaled(row, (angle + softening) ** -2);
    normal = normal.map((each, k) => plus(each, scaled(weighted, row[k])));
    sums = plus(sums, scaled(weighted, 1 / depth));
  }
  const minors = cross(normal[1], normal[2]); // Cramer's rule gives the inverse depth
  return dot(normal[0], minors) / dot(sums, minors);
}

// From east, north and up at an origin to latitude, longitude and height on WGS 84.
function toGeodetic([east, north, up], [latitude, longitude, altitude]) {
  const [radius, e2, degree] = [6378137, 6.69437999014e-3, Math.PI / 180];
  const curvature = (phi) => radius / Math.sqrt(1 - e2 * Math.sin(phi) ** 2);
  let phi = latitude * degree;
  const out = (curvature(phi) + altitude + up) * Math.cos(phi) - north * Math.sin(phi);
  const z = (curvature(phi) * (1 - e2) + altitude + up) * Math.sin(phi) + north * Math.cos(phi);
  const p = Math.hypot(out, east);
  for (let k = 0; k < 6; k++) phi = Math.atan2(z + e2 * curvature(phi) * Math.sin(phi), p);
  const height = p * Math.cos(phi) + z * Math.sin(phi) - radius ** 2 / curvature(phi);
  return [phi / degree, ((longitude + Math.atan2(east, out) / degree + 540) % 360) - 180, height];
}

// Returns the words for a pixel's place, and the place in the map if it has one.
function locate(pixel, sight, ground) {
  if (!sight) return { words: "this frame has no pose that can be used" };
  const ray = rayThrough(pixel, sight, ground);
  const points = (ground.decoded ??= new Float32Array(bytes(ground.points)));
  const around = [];
  for (let k = 0; k < points.length; k += 3) {
    const point = sight.eye.map((x, axis) => points[k + axis] - x);
    const angle = Math.acos(Math.min(dot(point, ray) / Math.sqrt(dot(point, point)), 1));
    if (angle <= ground.nearRay) around.push({ point, angle });
  }
  const near = around.sort((a, b) => a.angle - b.angle).slice(0, ground.neighbours);
  const reach = reachOf(near, ray, ground.softening);
  if (near.length < ground.neighbours || -ray[2] < ground.leastDescent || !(reach > 0)) {
    return { words: "the map has no ground near that pixel, or it is too near the horizon" };
  }
  const mean = (values) => values.reduce((a, b) => a + b) / values.length;
  const heights = near.map(({ point }) => point[2]);
  const roughness = Math.sqrt(mean(heights.map((z) => (z - mean(heights)) ** 2)));
  const own = Math.hypot(reach * sight.attitudeSigma, reach * ground.rangeError, roughness);
  const sigma = Math.hypot(sight.sigma, own / ray[2]);
  const place = plus(sight.eye, scaled(ray, reach));
  const words = ground.origin
    ? `${toGeodetic(place, ground.origin).map((x, k) => x.toFixed(k < 2 ? 7 : 1)).join(" ")} m above ${ground.datum}`
    : `${place.map((x) => x.toFixed(2)).join(" ")} in map, which is not on the Earth`;
  return { words: `${words}; σ ${sigma.toFixed(1)} m`, place };
}
